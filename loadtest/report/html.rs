//! The report as one page, with no script and no request to anywhere.

use super::chart::{Axis, Series, chart};
use super::facts::{self, PERCENTILES, Table};
use super::units::or_no_data;
use super::{Grouped, Latency, Micros, Report};

/// The latency chart ends at the 99.99th percentile.
const NINES: u8 = 4;

pub fn page(report: &Report) -> String {
    let (style, verdict) = (include_str!("page.css"), facts::verdict(report));
    let verdict_class = verdict.to_lowercase().replace(' ', "-");
    let remarks = each(report.failures.iter(), |text| element("li class=failure", text))
        + &each(report.cautions(), |text| element("li", &text));
    let facts =
        each(facts::facts(report), |(label, fact)| element("dt", label) + &element("dd", &fact));
    let (tiles, tables) = (tiles(report), each(facts::tables(report), table));
    let (throughput, latency) = (throughput(report), latency(&report.total.latency));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Foo load test: {verdict}</title>
<style>{style}</style>
<h1>Foo load test <span class="verdict {verdict_class}">{verdict}</span></h1>
<ul>{remarks}</ul>
<div class="tiles">{tiles}</div>
<dl>{facts}</dl>
<h2>Throughput</h2>
{throughput}
<h2>Latency by percentile</h2>
{latency}
{tables}
</html>
"#
    )
}

fn tiles(report: &Report) -> String {
    let total = &report.total;
    let tiles = [
        (Grouped(total.rate).to_string(), "replies a second"),
        (or_no_data(total.latency.micros_at(0.5)), "p50"),
        (or_no_data(total.latency.micros_at(0.99)), "p99"),
        (Grouped(total.counts.errors()).to_string(), "errors"),
    ];
    each(tiles, |(figure, label)| format!("<div>{}{label}</div>", element("b", &figure)))
}

fn throughput(report: &Report) -> String {
    let replies: Vec<_> = report.timeline.rates(report.total.duration_s).collect();
    let (mut due, mut start) = (Vec::new(), 0.0);
    for step in &report.steps {
        let end = start + step.duration_s;
        due.extend(step.target_rate.into_iter().flat_map(|rate| [(start, rate), (end, rate)]));
        start = end;
    }
    let highest = replies.iter().chain(&due).map(|&(_, rate)| rate).fold(0.0, f64::max);
    let across = Axis::up_to(report.total.duration_s, |seconds| format!("{} s", Grouped(seconds)));
    let up = Axis::up_to(highest, |rate| Grouped(rate).to_string());
    let legend = if due.is_empty() { "" } else { r#"<span class="due">requests due</span>"# };
    let series = [Series { class: "due", points: due }, Series { class: "main", points: replies }];
    format!(r#"<p class="legend"><span>replies a second</span>{legend}</p>"#)
        + &chart("Replies a second over time", &across, &up, &series)
}

/// Each further nine gets the same width, since the tail is what matters.
fn latency(latency: &Latency) -> String {
    let quantile_at = |nines: f64| 1.0 - 10_f64.powf(-nines);
    let points = (0..=u16::from(NINES) * 50).map(|index| f64::from(index) / 50.0);
    let points = points.map(|nines| Some((nines, latency.micros_at(quantile_at(nines))? as f64)));
    let Some(points) = points.collect::<Option<Vec<_>>>() else { return element("p", "no data") };

    let ticks = [0.0, 2_f64.log10()].into_iter().chain((1..=NINES).map(f64::from));
    let ticks = ticks.map(|nines| (nines, format!("{}%", Grouped(100.0 * quantile_at(nines)))));
    let highest = points.last().map_or(0.0, |&(_, micros)| micros);
    let up = Axis::up_to(highest.max(5.0), |micros| Micros(micros as u64).to_string());
    let across = Axis { ticks: ticks.collect() };
    let names = each(PERCENTILES, |(name, _)| element("th", name));
    let values = each(PERCENTILES, |(_, at)| element("td", &or_no_data(latency.micros_at(at))));
    chart("Latency by percentile", &across, &up, &[Series { class: "main", points }])
        + &format!(r#"<div class="wide"><table><tr>{names}</tr><tr>{values}</tr></table></div>"#)
}

fn table(Table { title, rows }: Table) -> String {
    let rows = each(rows.iter().enumerate(), |(index, cells)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!("<tr>{}</tr>", each(cells, |cell| element(tag, cell)))
    });
    format!(r#"<h2>{title}</h2><div class="wide"><table>{rows}</table></div>"#)
}

fn each<T>(items: impl IntoIterator<Item = T>, render: impl FnMut(T) -> String) -> String {
    items.into_iter().map(render).collect()
}

/// All text that may come from a file or a peer goes through here.
fn element(opening: &str, text: &str) -> String {
    let name = opening.split(' ').next().unwrap_or(opening);
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{opening}>{text}</{name}>")
}
