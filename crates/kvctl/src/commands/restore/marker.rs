//! While a restore fills relations that clients can see, a marker relation named after the backup's
//! checksum lists them. That is how a second run tells them from somebody else's.

use quorate_client::{Client, ColumnType, Mutation, Reason, Relation, RelationSpec};
use quorate_model::Catalog;

use super::catalog::Changes;
use super::contents::Saved;
use crate::archive::Archive;
use crate::failure::{Failure, Result};

pub struct Marker {
    client: Client,
    name: String,
    exists: bool,
}

impl Marker {
    /// Finds the one that an earlier run left among `existing`, and makes none. A relation that
    /// is `renamed` has one of its own, since any other of the backup could take the same name.
    pub fn of(
        archive: &Archive,
        renamed: Option<&Saved>,
        client: &Client,
        existing: &[Relation],
    ) -> Self {
        let checksum: String =
            archive.digest[..6].iter().map(|byte| format!("{byte:02x}")).collect();
        let source = renamed.map(|saved| format!("_{}", saved.position)).unwrap_or_default();
        let name = format!("{}{checksum}{source}", Catalog::RESTORE_PREFIX);
        let exists = existing.iter().any(|relation| relation.name == name);
        Self { client: client.clone(), name, exists }
    }

    pub async fn create(&mut self, changes: &Changes) -> Result {
        let mut spec = RelationSpec::new(&self.name).key("relation_id", ColumnType::Int);
        spec.fragments = Some(1);
        match changes.create(&spec).await {
            Err(error) if error.reason() != Reason::AlreadyExists => Err(Failure::of_write(error)),
            _ => {
                self.exists = true;
                Ok(())
            }
        }
    }

    pub async fn lists(&self, relation: &Relation) -> Result<bool> {
        Ok(self.exists && self.client.get(&self.name, relation.id).await?.is_some())
    }

    pub async fn add(&self, relations: &[Relation]) -> Result {
        let rows = relations.iter().map(|relation| Mutation::put(relation.id, ()));
        self.client.write(&self.name, rows).await?;
        Ok(())
    }

    /// The marker stays while another restore from the same backup has a relation to finish.
    pub async fn remove(&self, changes: &Changes, finished: Vec<u32>) -> Result {
        if !self.exists {
            return Ok(());
        }
        let mut others = self.client.relations().await?;
        others.retain(|relation| !finished.contains(&relation.id));
        let begun = self.client.read(&self.name).keys(others.iter().map(|other| other.id));
        if begun.rows().into_vec().await?.is_empty() {
            return Ok(changes.drop_if_there(&self.name).await?);
        }
        self.client.write(&self.name, finished.into_iter().map(Mutation::delete)).await?;
        Ok(())
    }
}
