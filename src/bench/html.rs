//! The report as one page, which loads nothing and runs nothing.

use kube::ResourceExt;

use super::policy::BenchPolicy;
use super::report::{BenchReport, Outcome};
use super::{plots, text};
use crate::api::ElasticStore;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
h2 { margin: 2em 0 0 }
h3 { margin: 1em 0 .3em; font-size: 1em }
div { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums }
th { font-size: 11px }
th, td { padding: .3em .5em; border-bottom: 1px solid #8885; text-align: right; white-space: nowrap }
.words { text-align: left }
svg { width: 100%; font-size: 14px; fill: currentColor }
line { stroke: currentColor; stroke-width: 2 }
.estimate { stroke-dasharray: 4 3; stroke-width: 1.5 }
.random { fill: #e69f00 }
.balanced { fill: #4a9fd8 }
.load-aware { fill: #2fae85 }
</style>
"#;

/// For the text of an element, and not for an attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn paragraph(lines: &[impl AsRef<str>]) -> String {
    format!("<p>{}</p>\n", lines.iter().map(|line| escape(line.as_ref())).collect::<Vec<_>>().join("<br>\n"))
}

fn row(tag: &str, cells: &[impl AsRef<str>]) -> String {
    let cells = cells.iter().enumerate().map(|(at, cell)| {
        let class = if at < text::WORDS { r#" class="words""# } else { "" };
        format!("<{tag}{class}>{}</{tag}>", escape(cell.as_ref()))
    });
    format!("<tr>{}</tr>\n", cells.collect::<String>())
}

fn section(outcomes: &[(BenchPolicy, &Outcome)]) -> Option<String> {
    const FILL: &str = "Bytes on each pod afterwards, over the mean";
    const LOAD: &str = "Reads on each pod afterwards, over the mean";
    let Outcome { from, to, .. } = outcomes.first()?.1;
    let fill = plots::pods(FILL, outcomes, |pod| pod.used_bytes as f64);
    let times = plots::times(outcomes);
    let load = plots::pods(LOAD, outcomes, |pod| pod.load);
    Some(format!("<h2>{from} → {to} pods</h2>\n<h3>Time</h3>{times}\n<h3>{FILL}</h3>{fill}\n<h3>{LOAD}</h3>{load}\n"))
}

pub fn render(report: &BenchReport, given: &ElasticStore) -> String {
    let title = escape(&format!("How fast {} rescales", given.name_any()));
    let mut summary = text::summary(report);
    if let Some(class) = given.spec.storage.storage_class_name.as_ref().filter(|_| !report.local) {
        summary.insert(1, format!("The storage class is {class}."));
    }
    let rows: String = text::rows(report).iter().map(|cells| row("td", cells)).collect();
    let sections: String = report.by_rescale().iter().filter_map(|outcomes| section(outcomes)).collect();
    let summary = paragraph(&summary);
    let headings = row("th", &text::HEADINGS);
    let key = paragraph(&text::KEY);
    format!(
        "{HEAD}<title>{title}</title>\n<h1>{title}</h1>\n{summary}<div><table>\n{headings}{rows}</table></div>\n{key}{sections}</html>\n"
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::bench::report::BenchReport;

    #[test]
    fn the_users_text_cannot_become_markup() {
        let storage = json!({"size": "1Gi", "storageClassName": "<script>a&b</script>"});
        let spec = json!({"replicas": 3, "storage": storage});
        let given = json!({"apiVersion": "", "kind": "", "metadata": {"name": "</title><b>"}, "spec": spec});
        let page = render(&BenchReport::sample(), &serde_json::from_value(given).unwrap());
        assert!(page.contains("&lt;script&gt;a&amp;b&lt;/script&gt;") && page.contains("&lt;/title&gt;&lt;b&gt;"));
        assert!(!page.contains("<script") && !page.contains("<b>"));
    }
}
