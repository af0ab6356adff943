//! The relations that take a backup's rows, until they can replace the cluster's own in one change.
//!
//! Each is named `unfinished_restore_RANDOM.NAME`. The random part keeps a run from dropping the
//! relations of a later one, and the name lets a later one find what a killed run has left.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use quorate_client::{Error, ErrorKind, Relation, Status};
use quorate_model::{Catalog, limits};
use tokio::time::timeout;

use super::catalog::{CHANGES_AT_ONCE, Changes};
use super::contents::Saved;
use super::create::create;
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::{counted, say, unconfirmed};

const RANDOM_DIGITS: usize = 8;
/// Long enough for an election, and short enough for someone who has pressed Ctrl-C.
const LONGEST_DISCARD: Duration = Duration::from_secs(10);

pub fn is_staged(name: &str) -> bool {
    target_of(name).is_some()
}

/// The name of the relation that a staged one is to replace, [`shortened`].
fn target_of(name: &str) -> Option<&str> {
    let (random, target) = name.strip_prefix(Catalog::RESTORE_PREFIX)?.split_once('.')?;
    (random.len() == RANDOM_DIGITS).then_some(target)
}

fn shortened(name: &str) -> &str {
    let room = limits::NAME_BYTES.max - Catalog::RESTORE_PREFIX.len() - RANDOM_DIGITS - 1;
    &name[..name.floor_char_boundary(room)]
}

pub struct Staging {
    changes: Changes,
    /// Each with the name that it is to take.
    staged: Vec<(String, Relation)>,
    /// The names of those that exist, or may.
    made: Vec<String>,
    /// The change that replaces the relations was, or may have been, made.
    swapped: bool,
}

impl Staging {
    pub fn new(changes: &Changes) -> Self {
        Self { changes: changes.clone(), staged: Vec::new(), made: Vec::new(), swapped: false }
    }

    pub fn is_empty(&self) -> bool {
        self.staged.is_empty()
    }

    pub fn may_have_swapped(&self) -> bool {
        self.swapped
    }

    /// Drops what earlier runs staged for these relations. One that is still running then fails, and
    /// replaces nothing.
    pub async fn drop_leftovers(&self, existing: &[Relation], saved: &[Saved]) -> Result {
        let is_wanted = |target| saved.iter().any(|saved| shortened(&saved.spec.name) == target);
        let names = existing.iter().map(|relation| relation.name.as_str());
        let left: Vec<_> = names.filter(|name| target_of(name).is_some_and(is_wanted)).collect();
        for names in left.chunks(CHANGES_AT_ONCE) {
            let drops = names.iter().map(|name| self.changes.drop_if_there(name));
            try_join_all(drops).await.map_err(Failure::of_write)?;
        }
        if !left.is_empty() {
            let relations = counted(left.len() as u64, "relation");
            say(format!("note: dropped {relations} that an unfinished restore had left"));
        }
        Ok(())
    }

    /// Makes an empty relation for each of `saved`. It returns only when every request has ended,
    /// since a drop could overtake one that is under way.
    pub async fn stage(&mut self, saved: &[&Saved], status: &Status) -> Result<Vec<Relation>> {
        let stage_one = async |Saved { spec, .. }: &Saved| {
            let (prefix, random) = (Catalog::RESTORE_PREFIX, fastrand::u32(..));
            let name = format!("{prefix}{random:0RANDOM_DIGITS$x}.{}", shortened(&spec.name));
            (create(&self.changes, spec, &name, status).await, name)
        };
        let answers = join_all(saved.iter().copied().map(stage_one)).await;

        let mut results = Vec::new();
        for (Saved { spec, .. }, (created, name)) in saved.iter().zip(answers) {
            if may_have_happened(&created) {
                self.made.push(name);
            }
            if let Ok(relation) = &created {
                self.staged.push((spec.name.clone(), relation.clone()));
            }
            results.push(created.map_err(Failure::of_write));
        }
        results.into_iter().collect()
    }

    /// Puts every staged relation in its place.
    pub async fn swap(&mut self) -> Result {
        if self.staged.is_empty() {
            return Ok(());
        }
        let replacements: Vec<_> =
            self.staged.iter().map(|(name, relation)| (name.as_str(), relation)).collect();
        let replaced = self.changes.replace(&replacements).await;
        self.swapped = may_have_happened(&replaced);
        let change = replaced.map_err(|error| match self.swapped {
            true => {
                Failure::from(error).and("either all of the relations are replaced, or none is")
            }
            false => error.into(),
        })?;
        self.made.clear();
        unconfirmed::of_replacement(&change);
        Ok(())
    }

    /// Drops what is staged, and gives the name of a relation that it had to leave. That is safe
    /// beside a swap whose outcome is unknown, which either has renamed them or fails as a whole.
    pub async fn discard(&self) -> Option<&str> {
        let mut signal = std::pin::pin!(interrupt::signal());
        for names in self.made.chunks(CHANGES_AT_ONCE) {
            let dropped = tokio::select! {
                dropped = try_join_all(names.iter().map(|name| self.drop_promptly(name))) => dropped,
                () = &mut signal => Err(names[0].as_str()),
            };
            if let Err(left) = dropped {
                return Some(left);
            }
        }
        None
    }

    /// It fails with the name.
    async fn drop_promptly<'a>(&self, name: &'a str) -> Result<(), &'a str> {
        match timeout(LONGEST_DISCARD, self.changes.drop_if_there(name)).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(name),
        }
    }
}

fn may_have_happened<T>(change: &Result<T, Error>) -> bool {
    change.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Unknown)
}
