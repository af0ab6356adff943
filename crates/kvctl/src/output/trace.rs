//! What `--trace` shows: each reply as it came, and the tally.

use quorate_client::{Trace, Value};

use super::say;
use super::table::Table;

pub fn show(trace: Option<&Trace>) {
    let Some(trace) = trace.filter(|trace| !trace.policy.is_empty()) else {
        return say("trace: the request was ordered by consensus, so it has no tally of copies");
    };
    let names = ["after", "node", "fragments", "counted", "verdict", "reply"].map(String::from);
    let (mut table, mut text) = (Table::new(&names), String::new());
    for reply in &trace.replies {
        let (first, last) = (reply.fragments.start(), reply.fragments.end());
        let cells = [
            format!("{:.2} ms", reply.elapsed.as_secs_f64() * 1e3),
            format!("{}/{}", reply.server, reply.node),
            if first == last { first.to_string() } else { format!("{first}-{last}") },
            if reply.counted { "yes" } else { "no" }.to_owned(),
            reply.verdict.clone(),
            reply.note.clone(),
        ];
        table.push(&cells.map(Value::from), &mut text);
    }
    table.release(&mut text);
    let tally = trace.copies.iter().map(|dc| format!("{} {}/{}", dc.dc, dc.reached, dc.copies));
    let copies: u32 = trace.copies.iter().map(|dc| dc.copies).sum();
    say(format!("trace: {} needs {} of {copies} copies", trace.policy, trace.needed));
    text.lines().for_each(|line| say(format!("  {line}")));
    say(format!("  tally: {}", tally.collect::<Vec<_>>().join(", ")));
}
