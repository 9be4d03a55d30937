//! Line charts, as SVG. Their colours come from the page's style sheet.

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 220.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 28.0;

/// Its texts are the program's own, so they need no escaping.
#[derive(Debug)]
pub struct Chart {
    pub title: &'static str,
    pub across: Axis,
    pub up: Axis,
    pub series: Vec<Series>,
}

/// Labels are numbers with their units, so they need no escaping.
#[derive(Debug)]
pub struct Axis {
    /// In order. The axis runs from the first to the last.
    pub ticks: Vec<(f64, String)>,
}

#[derive(Debug)]
pub struct Series {
    label: &'static str,
    class: &'static str,
    pub points: Vec<(f64, f64)>,
    has_marks: bool,
}

impl Series {
    pub fn line(label: &'static str, class: &'static str, points: Vec<(f64, f64)>) -> Self {
        Self { label, class, points, has_marks: false }
    }

    /// A line through a few points in any order, with a dot on each.
    pub fn marked(label: &'static str, class: &'static str, mut points: Vec<(f64, f64)>) -> Self {
        points.sort_by(|(own, _), (other, _)| own.total_cmp(other));
        Self { label, class, points, has_marks: true }
    }
}

impl Axis {
    /// From zero to at least `most`, in round steps.
    pub fn up_to(most: f64, label: impl Fn(f64) -> String) -> Self {
        let most = if most.is_normal() { most } else { 1.0 };
        let magnitude = 10_f64.powf((most / 5.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * magnitude);
        let step = steps.find(|step| most / step <= 6.0).unwrap_or(10.0 * magnitude);
        let count = (most / step - 1e-9).ceil().clamp(1.0, 10.0) as u8;
        Self {
            ticks: (0..=count).map(|it| f64::from(it) * step).map(|at| (at, label(at))).collect(),
        }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let (least, most) = (self.ticks[0].0, self.ticks[self.ticks.len() - 1].0);
        from + (to - from) * (value - least) / (most - least)
    }
}

impl Chart {
    /// The heading, the legend and the picture.
    pub fn to_html(&self) -> String {
        let named = self.series.iter().filter(|it| !it.label.is_empty() && !it.points.is_empty());
        let legend: String =
            named.map(|it| format!(r#"<span class="{}">{}</span>"#, it.class, it.label)).collect();
        format!("<h2>{}</h2><p class=\"legend\">{legend}</p>{}\n", self.title, self.to_svg())
    }

    fn to_svg(&self) -> String {
        let Self { title, across, up, series } = self;
        let x_of = |value| across.place(value, LEFT, RIGHT);
        let y_of = |value| up.place(value, BOTTOM, TOP);
        let mut svg =
            format!(r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#);
        for (value, label) in &up.ticks {
            let (x, y) = (LEFT - 8.0, y_of(*value));
            svg += &format!(r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#);
            svg += &format!(r#"<text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#);
        }
        for (value, label) in &across.ticks {
            let (x, y) = (x_of(*value), BOTTOM + 20.0);
            svg += &format!(r#"<path class="grid" d="M{x:.1} {BOTTOM}v5"/>"#);
            svg += &format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{label}</text>"#);
        }
        // The first series is drawn last, so that it lies on top.
        for Series { class, points, has_marks, .. } in series.iter().rev() {
            let places = || points.iter().map(|&(x, y)| (x_of(x), y_of(y)));
            // The first point is doubled, so that a lone one still shows as a dot.
            let line: String =
                places().take(1).chain(places()).map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
            svg += &format!(r#"<polyline class="{class}" points="{line}"/>"#);
            for (x, y) in places().filter(|_| *has_marks) {
                svg += &format!(r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="3.5"/>"#);
            }
        }
        svg + "</svg>"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_ends_at_the_first_round_number_that_covers_the_data() {
        for (most, end) in [(10.0, 10.0), (0.0, 1.0), (61.0, 80.0), (123_456.0, 150_000.0)] {
            let axis = Axis::up_to(most, |_| String::new());
            assert_eq!(axis.ticks.last().unwrap().0, end, "{most}");
        }
    }
}
