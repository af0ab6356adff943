use std::io::{self, BufWriter, Write};

use futures::FutureExt;
use quorate_client::{Event, Policy, Predicate, Relation, Value};

use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::interrupt;
use crate::output::{Format, csv, expiry, json, printable, say};

const EXAMPLES: &str = "\
Examples:
  kvctl watch kv --initial
  kvctl watch users --where \"region = 'eu'\" -o json
  kvctl watch users --where \"region = 'eu'\" -o json --cursor CURSOR";

/// Print the changes to a relation's rows as they happen, until Ctrl-C
///
/// With -o json or csv it also prints bookmarks. The first says that the watch is in place.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// Only the rows whose key columns pass this test
    #[arg(long = "where", value_parser = arguments::predicate, value_name = "PREDICATE")]
    predicate: Option<Predicate>,
    /// Begin with the present rows
    #[arg(long)]
    initial: bool,
    /// Miss no write that a read at this policy would see [default: the relation's]
    #[arg(long)]
    policy: Option<Policy>,
    /// Go on from a bookmark; it exits 1 if changes may have been missed
    #[arg(long, conflicts_with = "initial", allow_hyphen_values = true, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    cursor: Option<String>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let mut watch = globals.client()?.watch(&args.relation).policy(args.policy);
    watch = args.predicate.into_iter().fold(watch, |watch, test| watch.matching(test));
    watch =
        if args.initial { watch.initial() } else { watch.resume(args.cursor.unwrap_or_default()) };
    let signal = interrupt::signal();
    let ended = async {
        tokio::select! { () = signal => {}, () = reader_gone() => {} }
    };
    interrupt::exit_at(ended, || Failure::new(Exit::Done, ""));
    let (format, mut events) = (globals.format(), watch.events());
    let (mut out, mut cursor) = (BufWriter::new(io::stdout()), None);
    let mut header = (format == Format::Csv).then_some("event,timestamp,row,expires_at,cursor\n");
    loop {
        // Lines that are ready together are flushed together.
        let event = match events.next().now_or_never() {
            Some(event) => event,
            None => out.flush().map_err(Failure::of_stdout).map(|()| events.next())?.await,
        };
        let (event, relation) = match (event, events.relation()) {
            (Some(Ok(event)), Some(relation)) => (event, relation),
            (Some(Err(error)), _) => {
                out.flush().map_err(Failure::of_stdout)?;
                let failure = Failure::from(error);
                return Err(match cursor.filter(|_| failure.exit == Exit::Unavailable) {
                    Some(cursor) => failure.and(format!("to go on, give --cursor {cursor}")),
                    None => failure,
                });
            }
            _ => return Ok(()),
        };
        let text = header.take().unwrap_or_default().to_owned() + &line(format, relation, &event);
        out.write_all(text.as_bytes()).map_err(Failure::of_stdout)?;
        if let Event::Bookmark(latest) = event
            && cursor.replace(latest).is_none()
            && format == Format::Table
        {
            out.flush().map_err(Failure::of_stdout)?;
            say(format!("watching {}", relation.name));
        }
    }
}

/// A quiet watch would not find out by writing that its pipe has been closed.
async fn reader_gone() {
    #[cfg(unix)]
    if let Ok(own) = std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()
        && let Ok(out) = tokio::net::unix::pipe::Sender::from_owned_fd_unchecked(own)
        && out.ready(tokio::io::Interest::ERROR).await.is_ok()
    {
        return;
    }
    std::future::pending().await
}

fn line(format: Format, relation: &Relation, event: &Event) -> String {
    let (kind, stamp, row, expiry) = match event {
        Event::Put(row) => {
            ("put", row.timestamp, json::row(relation, row), Some(Value::from(expiry(row))))
        }
        Event::Delete { key, timestamp, .. } => {
            ("delete", *timestamp, json::object(&relation.key, key), None)
        }
        Event::Bookmark(cursor) if format == Format::Json => {
            return format!("{{\"event\":\"bookmark\",\"cursor\":\"{cursor}\"}}\n");
        }
        Event::Bookmark(cursor) if format == Format::Csv => {
            return format!("bookmark,,,,{cursor}\n");
        }
        _ => return String::new(),
    };
    let (values, mut line): ([Value; 3], _) =
        ([kind.into(), stamp.to_string().into(), (&*row).into()], String::new());
    match format {
        Format::Json => {
            let names = ["event", "timestamp", "row", "expires_at"];
            json::push_object(
                &mut line,
                names.into_iter().zip(values.iter().chain(&expiry)),
                &["row"],
            );
            line.push('\n');
        }
        Format::Csv => csv::push_row(
            &mut line,
            values.iter().chain([&expiry.unwrap_or(Value::Null), &Value::Null]),
            true,
        ),
        Format::Table => {
            let until =
                expiry.as_ref().and_then(Value::as_str).map(|time| format!("  until {time}"));
            line = format!("{stamp}  {kind:6}  {}{}\n", printable(&row), until.unwrap_or_default());
        }
    }
    line
}
