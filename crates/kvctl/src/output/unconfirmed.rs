//! Warnings about the data centres that may not know of a change to the catalog yet.

use quorate_client::CatalogChange;

use super::warn;

pub fn of_revocation(change: &CatalogChange) {
    tell(change, "revocation", "the token may still be accepted there");
}

pub fn of_rights(change: &CatalogChange) {
    tell(change, "change", "the token may still have its old rights there");
}

pub fn of_alteration(change: &CatalogChange) {
    tell(change, "alteration", "clients there may still go by the relation as it was");
}

pub fn of_drop(change: &CatalogChange) {
    tell(change, "drop", "clients there may still read the rows, and what they write will be lost");
}

pub fn of_replacement(change: &CatalogChange) {
    let meaning = "clients there may still read the old rows, and what they write will be lost";
    tell(change, "replacement", meaning);
}

fn tell(change: &CatalogChange, what: &str, meaning: &str) {
    let (names, has) = match &change.unconfirmed_dcs[..] {
        [] => return,
        [name] => (name.clone(), "has"),
        names => (names.join(", "), "have"),
    };
    warn(format!(
        "{names} {has} not confirmed the {what}: until it arrives, {meaning}\n  \
         the {what} is final, and spreads by itself; `kvctl wait` returns once every data centre has it"
    ));
}
