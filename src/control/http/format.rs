//! Which format a request for `/metrics` wants.

use crate::stats::prometheus::Dialect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricsFormat {
    Json,
    Metrics(Dialect),
}

#[derive(Debug, PartialEq, Eq)]
pub struct UnknownFormat;

impl MetricsFormat {
    /// The query wins over the `Accept` headers.
    pub fn wanted<'a>(
        query: &str,
        accept: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, UnknownFormat> {
        match query.split('&').find_map(|pair| pair.strip_prefix("format=")) {
            Some("json") => Ok(Self::Json),
            Some("prometheus") => Ok(Self::Metrics(Dialect::Prometheus)),
            Some("openmetrics") => Ok(Self::Metrics(Dialect::OpenMetrics)),
            Some(_) => Err(UnknownFormat),
            None => Ok(Self::preferred(accept)),
        }
    }

    /// Text has to be named, and ranked above JSON. Some HTTP libraries list both by default.
    fn preferred<'a>(accept: impl IntoIterator<Item = &'a str>) -> Self {
        let ranges: Vec<_> =
            accept.into_iter().flat_map(|header| header.split(',')).map(media_range).collect();
        let quality_of = |wanted: &str| {
            let named = ranges.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted));
            named.map(|&(_, quality)| quality).reduce(f32::max)
        };
        let json = ["application/json", "application/*", "*/*"].into_iter().find_map(quality_of);
        let [json, open_metrics, plain] =
            [json, quality_of("application/openmetrics-text"), quality_of("text/plain")]
                .map(Option::unwrap_or_default);
        if json >= open_metrics.max(plain) {
            Self::Json
        } else if open_metrics >= plain {
            Self::Metrics(Dialect::OpenMetrics)
        } else {
            Self::Metrics(Dialect::Prometheus)
        }
    }
}

/// Its name and its quality. A quality that makes no sense refuses the type.
fn media_range(text: &str) -> (&str, f32) {
    let mut parts = text.split(';').map(str::trim);
    let name = parts.next().unwrap_or_default();
    let quality = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('='));
    let quality = quality.map_or(Some(1.0), |number| number.parse().ok());
    (name, quality.filter(|quality| (0.0..=1.0).contains(quality)).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROMETHEUS: MetricsFormat = MetricsFormat::Metrics(Dialect::Prometheus);
    const OPEN_METRICS: MetricsFormat = MetricsFormat::Metrics(Dialect::OpenMetrics);

    /// As Prometheus 2.42 sends it.
    const SCRAPER: &str = "application/openmetrics-text;version=1.0.0,\
        application/openmetrics-text;version=0.0.1;q=0.75,text/plain;version=0.0.4;q=0.5,*/*;q=0.1";

    #[test]
    fn only_a_client_that_prefers_text_gets_it() {
        for (accept, format) in [
            ("", MetricsFormat::Json),
            ("*/*", MetricsFormat::Json),
            (
                "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
                MetricsFormat::Json,
            ),
            ("application/json, text/plain, */*", MetricsFormat::Json),
            ("text/plain;q=0", MetricsFormat::Json),
            ("text/plain;q=NaN,;;,=", MetricsFormat::Json),
            (SCRAPER, OPEN_METRICS),
            ("text/plain;version=0.0.4;q=1,*/*;q=0.1", PROMETHEUS),
            ("application/openmetrics-text; Q=0.2, Text/Plain", PROMETHEUS),
            ("application/json;q=0.1,text/plain;q=0.5,*/*", PROMETHEUS),
        ] {
            assert_eq!(MetricsFormat::wanted("", [accept]), Ok(format), "{accept}");
        }
    }

    #[test]
    fn the_query_wins() {
        assert_eq!(MetricsFormat::wanted("format=json", [SCRAPER]), Ok(MetricsFormat::Json));
        assert_eq!(MetricsFormat::wanted("a=b&format=prometheus", [SCRAPER]), Ok(PROMETHEUS));
        assert_eq!(MetricsFormat::wanted("format=openmetrics", []), Ok(OPEN_METRICS));
        assert_eq!(MetricsFormat::wanted("reformat=xml", []), Ok(MetricsFormat::Json));
        assert_eq!(MetricsFormat::wanted("format=xml", []), Err(UnknownFormat));
    }
}
