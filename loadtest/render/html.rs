//! Lays a page out. It has no script, and makes no request to anywhere.

use foo_protocol_proxy::text::printable;

use super::{DisplayTable, Output, Verdict};

/// The verdict, the failures and the notes come first, and then `body`.
pub fn page(title: &str, output: &impl Output, body: &str) -> String {
    let (style, verdict) = (include_str!("page.css"), output.verdict().words());
    let verdict_class = match output.verdict() {
        Verdict::Passed => "passed",
        Verdict::Failed => "failed",
        Verdict::Doubtful(_) | Verdict::Interrupted => "doubtful",
    };
    let remarks = each(output.failures(), |text| element("li class=failure", text))
        + &each(output.notes(), |text| element("li", &text));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}: {verdict}</title>
<style>{style}</style>
<h1>{title} <span class="verdict {verdict_class}">{verdict}</span></h1>
<ul>{remarks}</ul>
{body}
</html>
"#
    )
}

pub fn tiles(headlines: Vec<(&'static str, String)>) -> String {
    let tiles =
        each(headlines, |(label, figure)| format!("<div>{}{label}</div>", element("b", &figure)));
    format!("<div class=\"tiles\">{tiles}</div>\n")
}

pub fn facts(facts: &[(&str, String)]) -> String {
    format!(
        "<dl>{}</dl>\n",
        each(facts, |(label, fact)| element("dt", label) + &element("dd", fact))
    )
}

/// A table with no title belongs to what stands above it.
pub fn table(DisplayTable { title, rows, word_columns }: &DisplayTable) -> String {
    let rows = each(rows.iter().enumerate(), |(index, cells)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells = each(cells.iter().enumerate(), |(column, cell)| {
            let class = if word_columns.contains(&column) { " class=words" } else { "" };
            element(&format!("{tag}{class}"), cell)
        });
        format!("<tr>{cells}</tr>")
    });
    let heading = if title.is_empty() { String::new() } else { element("h2", title) };
    format!("{heading}<div class=\"wide\"><table>{rows}</table></div>\n")
}

fn each<T>(items: impl IntoIterator<Item = T>, render: impl FnMut(T) -> String) -> String {
    items.into_iter().map(render).collect()
}

/// All text that may come from a file or a peer goes through here.
fn element(opening: &str, text: &str) -> String {
    let name = opening.split(' ').next().unwrap_or(opening);
    let text = printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{opening}>{text}</{name}>")
}
