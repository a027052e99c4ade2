//! Line charts as SVG.

const PANEL_WIDTH: f64 = 440.0;
const PANEL_HEIGHT: f64 = 300.0;
/// From a panel's edges to its axes: left, top, right and bottom.
const MARGIN: [f64; 4] = [60.0, 34.0, 20.0, 50.0];
const TITLE_HEIGHT: f64 = 36.0;
const LEGEND_ROW: f64 = 20.0;

/// A colour. The three stay apart for colour-blind readers.
pub const BLUE: &str = "#0072b2";
/// A second colour.
pub const RED: &str = "#d55e00";
/// A third colour.
pub const GREEN: &str = "#009e73";

/// Solid, dashed and dotted.
const DASHES: [&str; 3] = ["none", "8 4", "2 4"];

/// One line.
pub struct Series {
    /// What the legend calls it.
    pub name: String,
    /// Its colour.
    pub colour: &'static str,
    /// Which of the three dash patterns.
    pub dashes: usize,
    /// From left to right.
    pub points: Vec<(f64, f64)>,
}

/// One pair of axes.
pub struct Panel {
    /// Stands above it.
    pub title: String,
    /// Stands below it.
    pub x_label: &'static str,
    /// Stands beside it.
    pub y_label: &'static str,
    /// The lines. The first one's points mark the horizontal axis.
    pub series: Vec<Series>,
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{content}</text>"#)
}

fn line(points: &[(f64, f64)], attributes: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" {attributes}/>"#, points.join(" "))
}

/// A step of 1, 2 or 5 times a power of ten that reaches `top` in six steps or fewer.
fn tick_step(top: f64) -> f64 {
    let power = 10f64.powf((top / 6.0).log10().floor());
    [1.0, 2.0, 5.0].map(|m| m * power).into_iter().find(|s| 6.0 * s >= top).unwrap_or(10.0 * power)
}

impl Series {
    fn stroke(&self) -> String {
        let (colour, dashes) = (self.colour, DASHES[self.dashes]);
        format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#)
    }
}

impl Panel {
    fn draw(&self, svg: &mut Vec<String>, origin: (f64, f64)) {
        let (left, top) = (origin.0 + MARGIN[0], origin.1 + MARGIN[1]);
        let (right, bottom) =
            (origin.0 + PANEL_WIDTH - MARGIN[2], origin.1 + PANEL_HEIGHT - MARGIN[3]);
        let points = || self.series.iter().flat_map(|series| &series.points);
        let first = points().map(|point| point.0).fold(f64::MAX, f64::min);
        let span = points().map(|point| point.0 - first).fold(1.0, f64::max);
        let highest = points().map(|point| point.1).fold(f64::MIN_POSITIVE, f64::max);
        let step = tick_step(highest);
        let ticks = (highest / step).ceil();
        let x = |value: f64| left + (value - first) / span * (right - left);
        let y = |value: f64| bottom - value / (ticks * step) * (bottom - top);

        let (middle, centred) = ((left + right) / 2.0, r#"text-anchor="middle""#);
        svg.push(text(
            middle,
            top - 14.0,
            &format!(r#"{centred} font-weight="bold""#),
            &self.title,
        ));
        svg.push(text(middle, bottom + 36.0, centred, self.x_label));
        let upright = format!(r#"{centred} transform="rotate(-90)""#);
        svg.push(text(-(top + bottom) / 2.0, origin.0 + 20.0, &upright, self.y_label));
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (0..=ticks as u32).map(|tick| f64::from(tick) * step) {
            svg.push(line(&[(left, y(value)), (right, y(value))], r##"stroke="#ddd""##));
            let label = format!("{value:.decimals$}");
            svg.push(text(left - 8.0, y(value) + 4.0, r#"text-anchor="end""#, &label));
        }
        for &(value, _) in self.series.iter().take(1).flat_map(|series| &series.points) {
            svg.push(text(x(value), bottom + 18.0, centred, &value.to_string()));
        }
        for series in &self.series {
            let path: Vec<_> = series.points.iter().map(|point| (x(point.0), y(point.1))).collect();
            svg.push(line(&path, &series.stroke()));
            let colour = series.colour;
            let dot =
                |(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"/>"#);
            svg.extend(path.into_iter().map(dot));
        }
    }
}

/// Panels two abreast, above one legend.
pub fn figure(title: &str, panels: &[Panel]) -> String {
    let mut legend: Vec<&Series> = Vec::new();
    for series in panels.iter().flat_map(|panel| &panel.series) {
        if legend.iter().all(|known| known.name != series.name) {
            legend.push(series);
        }
    }
    let legend_rows = legend.len().div_ceil(2);
    let legend_top = TITLE_HEIGHT + panels.len().div_ceil(2) as f64 * PANEL_HEIGHT + 10.0;
    let (width, height) = (2.0 * PANEL_WIDTH, legend_top + legend_rows as f64 * LEGEND_ROW + 4.0);
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        format!(r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#),
        text(width / 2.0, 24.0, r#"text-anchor="middle" font-size="15" font-weight="bold""#, title),
    ];
    for (place, panel) in panels.iter().enumerate() {
        let (column, row) = ((place % 2) as f64, (place / 2) as f64);
        panel.draw(&mut svg, (column * PANEL_WIDTH, TITLE_HEIGHT + row * PANEL_HEIGHT));
    }
    for (place, series) in legend.into_iter().enumerate() {
        let x = (place / legend_rows) as f64 * PANEL_WIDTH + MARGIN[0];
        let y = legend_top + (place % legend_rows) as f64 * LEGEND_ROW;
        svg.push(line(&[(x, y), (x + 34.0, y)], &series.stroke()));
        svg.push(text(x + 42.0, y + 4.0, "", &series.name));
    }
    svg.push("</svg>\n".to_owned());
    svg.join("\n")
}
