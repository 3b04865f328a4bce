//! The pods that ran against the ideal, over time.

use super::simulation::Minute;

const COLUMNS: usize = 72;
const ROWS: u32 = 10;
/// The chart's size in the picture, and the margin around it.
const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 300.0;
const MARGIN: f64 = 50.0;

fn mean(minutes: &[Minute], of: fn(&Minute) -> u32) -> f64 {
    minutes.iter().map(|minute| f64::from(of(minute))).sum::<f64>() / minutes.len() as f64
}

pub fn text(minutes: &[Minute], most: u32) -> String {
    let each = minutes.len().div_ceil(COLUMNS);
    let row = |row: u32| {
        let level = (f64::from(row) - 0.5) / f64::from(ROWS) * f64::from(most);
        let cell = |part| match (mean(part, |minute| minute.pods) >= level, mean(part, |minute| minute.ideal) >= level)
        {
            (true, true) => '█',
            (true, false) => '░',
            (false, true) => '·',
            (false, false) => ' ',
        };
        let label = if row == ROWS { most.to_string() } else { String::new() };
        format!("{label:>4} │{}", minutes.chunks(each).map(cell).collect::<String>().trim_end())
    };
    let mark = |part: &[Minute]| if part.iter().any(|minute| minute.is_short) { '!' } else { '─' };
    format!(
        "{}\n   0 └{}\n      █ pods needed  ░ spare  · lacking  ! under capacity; a column is {each} min",
        (1..=ROWS).rev().map(row).collect::<Vec<_>>().join("\n"),
        minutes.chunks(each).map(mark).collect::<String>()
    )
}

pub fn svg(minutes: &[Minute], most: u32) -> String {
    let x = |minute: usize| minute as f64 / minutes.len() as f64 * WIDTH;
    let y = |pods: u32| HEIGHT * (1.0 - f64::from(pods) / f64::from(most));
    let steps = |of: fn(&Minute) -> u32| {
        let step = |(at, minute)| format!("V{:.1}H{:.2}", y(of(minute)), x(at + 1));
        format!("M0 {HEIGHT}{}V{HEIGHT}", minutes.iter().enumerate().map(step).collect::<String>())
    };
    let short = (0..minutes.len()).filter(|&at| minutes[at].is_short);
    let short: String = short.map(|at| format!("M{:.2} {}H{:.2}", x(at), HEIGHT + 5.0, x(at + 1))).collect();
    let label =
        |x: f64, y: f64, anchor, text| format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{text}</text>"#);
    let tick = [1, 5, 15, 60, 180, 720, 1440].into_iter().find(|tick| minutes.len() <= 12 * tick).unwrap_or(10_080);
    let time = |at: usize| if tick < 60 { format!("{at} min") } else { format!("{} h", at / 60) };
    let times = (0..=minutes.len()).step_by(tick).map(|at| label(x(at), HEIGHT + 25.0, "middle", time(at)));
    let sizes = [0, most / 2, most].map(|pods| label(-8.0, y(pods) + 4.0, "end", pods.to_string()));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<g transform="translate({MARGIN} {MARGIN})">
<text y="-20"><tspan fill="#1f5fbf">Pods running</tspan><tspan dx="20" fill="#777">Ideal</tspan><tspan dx="20" fill="#d62728">Under capacity</tspan></text>
<path d="{}" fill="#ccc"/>
<path d="{}" fill="none" stroke="#1f5fbf"/>
<path d="{short}" stroke="#d62728" stroke-width="6"/>
{}
</g>
</svg>
"##,
        WIDTH + 2.0 * MARGIN,
        HEIGHT + 2.0 * MARGIN,
        steps(|minute| minute.ideal),
        steps(|minute| minute.pods),
        times.chain(sizes).collect::<String>()
    )
}
