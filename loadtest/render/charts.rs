//! The charts on a result's page.

use super::chart::{Axis, Chart, Series};
use super::facts::PERCENTILES;
use super::{DisplayTable, html};
use crate::report::{Latency, Report};
use crate::units::{Grouped, Micros, or_no_data};

/// The chart of percentiles ends at the 99.99th.
const NINES: u8 = 4;

pub fn of_report(report: &Report) -> String {
    let charts = [
        Some(throughput(report)),
        latency_over_time(report),
        errors_over_time(report),
        latency_against_rate(report),
        percentiles(&report.total.latency),
    ];
    let charts: String = charts.iter().flatten().map(Chart::to_html).collect();
    let names = PERCENTILES.map(|(name, _)| name.to_owned());
    let values = PERCENTILES.map(|(_, at)| or_no_data(report.total.latency.micros_at(at)));
    charts
        + &html::table(&DisplayTable {
            title: "",
            rows: vec![names.into(), values.into()],
            word_columns: &[],
        })
}

fn throughput(report: &Report) -> Chart {
    let replies = report.timeline.rates(report.total.duration_s).collect();
    let (mut due, mut start) = (Vec::new(), 0.0);
    for step in &report.steps {
        let end = start + step.duration_s;
        due.extend(step.target_rate.into_iter().flat_map(|rate| [(start, rate), (end, rate)]));
        start = end;
    }
    let series = vec![
        Series::line("replies a second", "main", replies),
        Series::line("requests due", "due", due),
    ];
    Chart { title: "Throughput", across: time_axis(report), up: count_axis(&series), series }
}

fn latency_over_time(report: &Report) -> Option<Chart> {
    let series = [("p50", "main", 0.5), ("p99", "tail", 0.99), ("max", "due", 1.0)].map(
        |(label, class, at)| {
            let intervals = report.timeline.intervals(report.total.duration_s);
            let points = intervals
                .filter_map(|(middle, _, it)| Some((middle, it.latency.micros_at(at)? as f64)));
            Series::line(label, class, points.collect())
        },
    );
    let title = "Latency, by when the requests were due";
    let has_data = !report.timeline.has_only_replies && !series[0].points.is_empty();
    has_data.then(|| Chart {
        title,
        across: time_axis(report),
        up: latency_axis(&series),
        series: series.into(),
    })
}

fn errors_over_time(report: &Report) -> Option<Chart> {
    let intervals = report.timeline.intervals(report.total.duration_s);
    let whole_s = report.timeline.interval_ms() as f64 / 1000.0;
    // A sliver at the end would turn one error into a spike.
    let points = intervals.map(|(middle, _, interval)| (middle, interval.errors as f64 / whole_s));
    let series = vec![Series::line("errors a second", "bad", points.collect())];
    let title = "Errors, by when the requests were due";
    let has_data = !report.timeline.has_only_replies && highest(&series) > 0.0;
    has_data.then(|| Chart { title, across: time_axis(report), up: count_axis(&series), series })
}

/// For a ramp or a search. It shows the rate at which latency takes off.
fn latency_against_rate(report: &Report) -> Option<Chart> {
    let of_steps = |quantile| {
        let points = report
            .steps
            .iter()
            .map(|it| Some((it.target_rate?, it.latency.micros_at(quantile)? as f64)));
        points.flatten().collect()
    };
    let series = if !report.search.is_empty() {
        let points =
            report.search.iter().filter_map(|it| Some((it.target_rate, it.p99_us? as f64)));
        vec![Series::marked("p99", "tail", points.collect())]
    } else if report.steps.len() > 1 {
        vec![
            Series::marked("p50", "main", of_steps(0.5)),
            Series::marked("p99", "tail", of_steps(0.99)),
        ]
    } else {
        return None;
    };
    let highest_rate = series[0].points.last()?.0;
    let across = Axis::up_to(highest_rate, |rate| format!("{}/s", Grouped(rate)));
    Some(Chart {
        title: "Latency against the rate that was due",
        across,
        up: latency_axis(&series),
        series,
    })
}

/// Each further nine gets the same width, since the tail is what matters.
fn percentiles(latency: &Latency) -> Option<Chart> {
    let quantile_at = |nines: f64| 1.0 - 10_f64.powf(-nines);
    let points = (0..=u16::from(NINES) * 50).map(|index| f64::from(index) / 50.0);
    let points = points.map(|nines| Some((nines, latency.micros_at(quantile_at(nines))? as f64)));
    let series = vec![Series::line("", "main", points.collect::<Option<_>>()?)];
    let ticks = [0.0, 2_f64.log10()].into_iter().chain((1..=NINES).map(f64::from));
    let ticks = ticks.map(|nines| (nines, format!("{}%", Grouped(100.0 * quantile_at(nines)))));
    let across = Axis { ticks: ticks.collect() };
    Some(Chart { title: "Latency by percentile", across, up: latency_axis(&series), series })
}

fn time_axis(report: &Report) -> Axis {
    Axis::up_to(report.total.duration_s, |seconds| format!("{} s", Grouped(seconds)))
}

fn count_axis(series: &[Series]) -> Axis {
    Axis::up_to(highest(series), |count| Grouped(count).to_string())
}

fn latency_axis(series: &[Series]) -> Axis {
    Axis::up_to(highest(series).max(5.0), |micros| Micros(micros as u64).to_string())
}

fn highest(series: &[Series]) -> f64 {
    series.iter().flat_map(|series| &series.points).map(|&(_, value)| value).fold(0.0, f64::max)
}
