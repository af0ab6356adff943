//! A report as one web page, with no script and no outside assets.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use crate::{Entry, History, Outcome, Report, Request, Verdict, words};

const MAX_DRAWN: usize = 60;

/// Draws the witness of a violation, or else the first requests of `history`.
pub fn timeline_html(history: &History, report: &Report) -> String {
    let total = words::count(report.requests, "request");
    let (entries, scope) = if let Verdict::Violated(violation) = &report.verdict {
        let (drawn, all) = (words::focus(&violation.witness, MAX_DRAWN), violation.witness.len());
        let scope = match drawn.len() < all {
            true => format!("{MAX_DRAWN} of the {all} requests of the witness."),
            false => format!("The witness: {all} of {total}, with only the keys that matter."),
        };
        (drawn.iter().collect(), scope)
    } else {
        let mut entries: Vec<_> = history.entries().iter().collect();
        entries.sort_by_key(|entry| entry.request.call);
        let scope = match entries.len() > MAX_DRAWN {
            true => format!("The first {MAX_DRAWN} of {total}."),
            false => format!("The whole history of {total}."),
        };
        entries.truncate(MAX_DRAWN);
        (entries, scope)
    };
    Page { report, entries, scope }.to_string()
}

struct Page<'a> {
    report: &'a Report,
    /// In order of call.
    entries: Vec<&'a Entry>,
    scope: String,
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(
            f,
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{headline}</title>
<style>
{style}</style>
</head>
<body>
<header class="{verdict}"><h1>{headline}</h1><p>{summary}</p></header>
"#,
            headline = escape(&words::headline(self.report)),
            summary = escape(&words::summary(self.report)),
            verdict = self.report.verdict.name(),
            style = include_str!("timeline.css"),
        )?;
        if !self.entries.is_empty() {
            self.timeline(f)?;
            self.table(f)?;
        }
        f.write_str("</body>\n</html>\n")
    }
}

impl Page<'_> {
    /// A grid with a column for each distinct time, so that only order is drawn, and not duration.
    /// Two bars share a column exactly when neither request returned before the other's call.
    fn timeline(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let requests = self.entries.iter().map(|entry| &entry.request);
        let mut times: Vec<_> =
            requests.flat_map(|r| [Some(r.call), r.returned]).flatten().collect();
        times.sort_unstable();
        times.dedup();
        let column = |time: u64| 2 + times.partition_point(|&other| other < time);
        // Timestamps since an epoch are too wide for an axis.
        let origin = if times[0] >= 100_000 { times[0] } else { 0 };
        let from = if origin > 0 { format!(" from {origin}") } else { String::new() };
        let clients = self.rows_by_client();
        let rows: usize = clients.values().map(Vec::len).sum();
        writeln!(
            f,
            r#"<h2>Timeline</h2>
<p class="note">{} Time runs to the right{from}, not to scale.</p>
<div class="card"><div class="timeline"
 style="grid-template: repeat({}, auto) / max-content repeat({}, auto) 32px">"#,
            self.scope,
            rows + 1,
            times.len(),
        )?;
        for &time in &times {
            let at = format!(r#"style="grid-column: {}""#, column(time));
            let time = time - origin;
            writeln!(f, r#"<div class="tick" {at}>{time}</div><div class="guide" {at}></div>"#)?;
        }
        let mut row = 2;
        for (client, rows) in &clients {
            let at = format!(r#"style="grid-row: {row} / span {}""#, rows.len());
            writeln!(f, r#"<div class="band" {at}></div>"#)?;
            writeln!(f, r#"<div class="client" {at}>client {client}</div>"#)?;
            for entries in rows {
                for Entry { line, request } in entries {
                    let start = column(request.call);
                    let end = request.returned.map_or(times.len() + 2, column) + 1;
                    write!(f, r##"<a class="bar {}" href="#line-{line}" "##, classes(request))?;
                    write!(f, r#"style="grid-area: {row} / {start} / auto / {end}">"#)?;
                    writeln!(f, "<b>line {line}</b>{}</a>", escape(&words::action(request)))?;
                }
                row += 1;
            }
        }
        f.write_str(
            r#"</div></div>
<p class="legend"><span class="read">read</span><span class="write">write</span>
<span class="update">read and write</span><span class="write unknown">outcome unknown</span>
<span class="refused">not applied</span></p>
"#,
        )
    }

    /// A client whose requests overlap gets as many rows as keep them apart.
    fn rows_by_client(&self) -> BTreeMap<u64, Vec<Vec<&Entry>>> {
        let mut clients = BTreeMap::<_, Vec<Vec<&Entry>>>::new();
        for &entry in &self.entries {
            let rows = clients.entry(entry.request.client).or_default();
            let has_ended =
                |e: &&Entry| e.request.returned.is_some_and(|at| at < entry.request.call);
            match rows.iter_mut().find(|row| row.last().is_some_and(has_ended)) {
                Some(row) => row.push(entry),
                None => rows.push(vec![entry]),
            }
        }
        clients
    }

    fn table(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(
            r#"<h2>Requests</h2>
<p class="note">In order of call, with their lines in the history.</p>
<div class="card"><table>
<tr><th>Line</th><th>Client</th><th>Time</th><th>Request</th></tr>
"#,
        )?;
        for Entry { line, request } in &self.entries {
            let (client, span) = (request.client, words::span(request));
            write!(f, r#"<tr id="line-{line}"><td>{line}</td><td>{client}</td><td>{span}</td>"#)?;
            writeln!(f, "<td>{}</td></tr>", escape(&words::action(request)))?;
        }
        f.write_str("</table></div>\n")
    }
}

fn classes(request: &Request) -> String {
    let kind = match (request.read.len() + request.differs.len(), request.write.len()) {
        (_, 0) => "read",
        (0, _) => "write",
        _ => "update",
    };
    match request.outcome {
        Outcome::Ok => kind.into(),
        Outcome::Unknown => format!("{kind} unknown"),
        Outcome::NotApplied => "refused".into(),
    }
}

fn escape(text: &str) -> String {
    [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")]
        .into_iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}
