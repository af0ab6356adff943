//! What a backup holds.

use quorate_client::RelationSpec;
use quorate_model::{check_name, suggest};

use crate::archive::{Archive, Entry, StoredPlace, StoredRelation};
use crate::failure::{Failure, Result};

/// A relation of the backup.
pub struct Saved {
    /// How many relations come before it in the file. One that was retracted may have its name.
    pub position: usize,
    pub spec: RelationSpec,
    pub rows: u64,
}

/// Reads the whole backup once, so that nothing in it can fail the restore halfway.
pub fn survey(archive: &Archive, wanted: &[String]) -> Result<Vec<Saved>> {
    let (mut entries, mut saved, mut position) = (archive.entries()?, Vec::<Saved>::new(), 0);
    loop {
        match entries.next_entry()? {
            Entry::Relation(stored) => {
                saved.push(Saved { position, spec: spec(stored)?, rows: 0 });
                position += 1;
            }
            Entry::Places(places) => {
                let columns =
                    places.into_iter().map(StoredPlace::into_column).collect::<Result<_>>()?;
                if let Some(last) = saved.last_mut() {
                    last.spec.value = columns;
                }
            }
            Entry::Row { .. } => saved.last_mut().into_iter().for_each(|saved| saved.rows += 1),
            Entry::Retract(count) => saved.truncate(saved.len().saturating_sub(count as usize)),
            Entry::End => break,
        }
    }

    let names = saved.iter().map(|saved| saved.spec.name.as_str());
    if let Some(name) = wanted.iter().find(|&wanted| !names.clone().any(|name| name == wanted)) {
        let hint = suggest(name, names);
        return Err(Failure::bad_input(format!("the backup has no relation {name}; {hint}")));
    }
    saved.retain(|saved| wanted.is_empty() || wanted.contains(&saved.spec.name));
    Ok(saved)
}

pub fn rename(saved: &mut [Saved], name: String) -> Result {
    let [Saved { spec, .. }] = saved else {
        let why = format!("--as names one relation, and {} would be restored", saved.len());
        return Err(Failure::bad_input(why).and("choose one with --relation"));
    };
    check_name("relation", &name)?;
    spec.name = name;
    Ok(())
}

fn spec(stored: StoredRelation) -> Result<RelationSpec, quorate_client::Error> {
    let columns =
        |texts: &[String]| texts.iter().map(|text| text.parse()).collect::<Result<_, _>>();
    let mut spec = RelationSpec::new(stored.name).guarantee(stored.guarantee.parse()?);
    (spec.key, spec.value, spec.dcs) = (columns(&stored.key)?, columns(&stored.value)?, stored.dcs);
    (spec.replicas, spec.fragments) = (Some(stored.replicas), Some(stored.fragments));
    spec.hash_columns = Some(stored.hash_columns);
    spec.read_policy = Some(stored.read_policy.parse()?);
    spec.write_policy = Some(stored.write_policy.parse()?);
    Ok(spec)
}
