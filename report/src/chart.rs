//! Charts as inline SVG.
//!
//! Plotting crates draw at a fixed size, so that on a phone their labels shrink with the picture. Here the marks
//! stretch to the page's width, the labels keep their size, and the colours come from the style sheet.

use std::fmt::Write;

use maud::{Markup, html};
use rollgrid_common::text::rounded;

/// The colours of the style sheet, and the classes that take them.
const COLOURS: usize = 8;

pub(crate) fn colour(index: usize) -> String {
    format!("c{}", index % COLOURS)
}

/// A number in few characters.
pub(crate) fn compact(number: f64) -> String {
    let unit = [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|&(size, _)| number.abs() >= size);
    unit.map_or_else(|| rounded(number), |(size, name)| format!("{}{name}", rounded(number / size)))
}

pub(crate) type Points = Vec<(f64, f64)>;

pub(crate) struct Axis {
    /// Logarithms, on a logarithmic axis.
    range: [f64; 2],
    is_log: bool,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// One that holds all of `values`, with a `margin` of its length to spare at each end.
    pub fn fit(values: impl IntoIterator<Item = f64>, is_log: bool, margin: f64) -> Self {
        let placed =
            values.into_iter().map(|value| if is_log { value.log10() } else { value }).filter(|at| at.is_finite());
        let [low, high] =
            placed.map(|at| [at, at]).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]).unwrap_or([0.0, 1.0]);
        let spare = if high - low > 1e-9 * high.abs() { margin * (high - low) } else { 0.05 * high.abs().max(1.0) };
        let [low, high] = [low - spare, high + spare];
        let multiples = |step: f64, low: f64, high: f64| {
            ((low / step).ceil() as i64..=(high / step).floor() as i64).map(move |count| count as f64 * step)
        };
        let ticks: Vec<f64> = if is_log && high - low >= 1.5 {
            multiples(((high - low) / 6.0).ceil(), low, high).map(|power| 10f64.powf(power)).collect()
        } else {
            let [low, high] = [low, high].map(|at| if is_log { 10f64.powf(at) } else { at });
            let least = (high - low) / 6.0;
            let steps = [1.0, 2.0, 5.0, 10.0].map(|factor| factor * 10f64.powf(least.log10().floor()));
            multiples(steps.into_iter().find(|&step| step >= least).unwrap_or(least), low, high).collect()
        };
        Self { range: [low, high], is_log, ticks: ticks.into_iter().map(|tick| (tick, compact(tick))).collect() }
    }

    /// One with a place for each name, at 0, 1 and so on. Where there are many, only some are shown.
    pub fn named(names: Vec<String>) -> Self {
        let (range, every) = ([-0.5, names.len() as f64 - 0.5], names.len().div_ceil(6).max(1));
        let room = 42 / names.len().div_ceil(every).max(1);
        let shorten = |name: String| if name.chars().count() > room { format!("{name:.*}…", room - 1) } else { name };
        Self {
            range,
            is_log: false,
            ticks: (0..).zip(names).step_by(every).map(|(at, name)| (at.into(), shorten(name))).collect(),
        }
    }

    /// From 0 to 100. What lies beyond an end is put on it.
    pub fn place(&self, value: f64) -> f64 {
        let ([low, high], at) = (self.range, if self.is_log { value.log10() } else { value });
        (100.0 * (at - low) / (high - low)).clamp(0.0, 100.0)
    }
}

pub(crate) struct Chart {
    x: Axis,
    y: Axis,
    paths: Vec<(String, String)>,
    legend: Vec<(String, String)>,
}

impl Chart {
    pub fn new(x: Axis, y: Axis) -> Self {
        Self { x, y, paths: Vec::new(), legend: Vec::new() }
    }

    /// A chart that just holds its lines, each with its name, if it needs one, and its classes.
    pub fn of_lines(lines: Vec<(Option<String>, String, Points)>) -> Self {
        let points = || lines.iter().flat_map(|(.., points)| points);
        let (x, y) = (points().map(|point| point.0), points().map(|point| point.1));
        let mut chart = Self::new(Axis::fit(x, false, 0.0), Axis::fit(y, false, 0.05));
        for (name, class, points) in lines {
            chart.line(&class, points);
            name.into_iter().for_each(|name| chart.name(&class, name));
        }
        chart
    }

    fn add(&mut self, class: String, points: impl IntoIterator<Item = (f64, f64)>, are_dots: bool) {
        let mut path = String::new();
        for (x, y) in points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite()) {
            let (start, end) = if are_dots || path.is_empty() { ("M", "h0") } else { ("L", "") };
            write!(path, "{start}{:.2} {:.1}{end}", self.x.place(x), 100.0 - self.y.place(y)).ok();
        }
        self.paths.push((class, path));
    }

    pub fn line(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.add(format!("line {class}"), points, false);
    }

    pub fn dots(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.add(format!("dots {class}"), points, true);
    }

    pub fn band(&mut self, class: &str, spans: &[(f64, [f64; 2])]) {
        let (there, back) =
            (spans.iter().map(|&(x, [low, _])| (x, low)), spans.iter().rev().map(|&(x, [_, high])| (x, high)));
        self.add(format!("band {class}"), there.chain(back), false);
    }

    /// Adds to the legend.
    pub fn name(&mut self, class: &str, name: String) {
        self.legend.push((class.to_owned(), name));
    }

    /// `height` is in pixels.
    pub fn draw(&self, title: &str, remark: &str, height: u32) -> Markup {
        let percent = |at: f64| format!("{at:.2}%");
        html! {
            figure {
                figcaption {
                    b { (title) }
                    @if !remark.is_empty() { span.muted { (remark) } }
                    @for (class, name) in &self.legend { span { i class={ "key " (class) } {} (name) } }
                }
                .plot {
                    svg width="100%" height=(height) role="img" aria-label=(title) {
                        @for (tick, label) in &self.y.ticks {
                            @let y = percent(100.0 - self.y.place(*tick));
                            line.grid x2="100%" y1=(y) y2=(y) {}
                            text x="-8" y=(y) dy="4" text-anchor="end" { (label) }
                        }
                        line.axis x2="100%" y1="100%" y2="100%" {}
                        @for (tick, label) in &self.x.ticks {
                            text x=(percent(self.x.place(*tick))) y="100%" dy="16" text-anchor="middle" { (label) }
                        }
                        svg viewBox="0 0 100 100" preserveAspectRatio="none" {
                            @for (class, path) in &self.paths { path class=(class) d=(path) {} }
                        }
                    }
                }
            }
        }
    }
}
