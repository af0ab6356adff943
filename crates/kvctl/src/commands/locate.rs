use quorate_client::Value;

use crate::arguments;
use crate::failure::Result;
use crate::globals::Globals;
use crate::output::{Format, Printer, json};

/// Show what every copy of a row holds
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = "Example:\n  kvctl locate users eu 7")]
pub struct Args {
    relation: String,
    /// Every key column
    #[arg(value_parser = arguments::unshielded, required = true)]
    key: Vec<String>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await?;
    let location = client.locate(&relation.name, arguments::key(&relation, &args.key)?).await?;
    let format = globals.format();
    let optional = |text: Option<String>| match format {
        Format::Table => Value::from(text.unwrap_or_default()),
        _ => text.into(),
    };
    let names =
        ["dc", "node", "fragment", "state", "timestamp", "row", "expires_at", "note", "server"];
    Printer::new(format, names).nesting(&["row"]).print(location.copies.into_iter().map(|copy| {
        // RFC 3339 ends with the year 9999, and an expiry need not.
        let expiry = copy.row.as_ref().and_then(|row| row.expires_at).and_then(|time| {
            let mut text = String::new();
            std::fmt::write(&mut text, format_args!("{}", humantime::format_rfc3339_micros(time)))
                .ok()?;
            Some(text)
        });
        [
            copy.dc.into(),
            copy.node.into(),
            location.fragment.into(),
            copy.state.to_string().into(),
            optional(copy.timestamp.map(|stamp| stamp.to_string())),
            optional(copy.row.map(|row| json::row(&relation, &row))),
            optional(expiry),
            optional(copy.note),
            copy.server.into(),
        ]
    }))
}
