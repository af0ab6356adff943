//! A restore's changes to the catalog. It may make thousands, so they ride out an election.

use std::time::Duration;

use quorate_client::{CatalogChange, Client, Error, ErrorKind, Reason, Relation, RelationSpec};
use tokio::time::{Instant, sleep};

use crate::arguments::{list, live};

/// Each step of the log holds the whole catalog, and changes that arrive together share one.
pub const CHANGES_AT_ONCE: usize = 32;
const RETRY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Changes {
    client: Client,
    patience: Duration,
}

impl Changes {
    /// A change is tried for twice `timeout`, as a batch of rows is.
    pub fn new(client: &Client, timeout: Duration) -> Self {
        Self { client: client.clone(), patience: timeout.saturating_mul(2) }
    }

    pub async fn create(&self, spec: &RelationSpec) -> Result<Relation, Error> {
        self.retry(async |in_doubt| match self.client.create_relation(spec).await {
            Err(error) if in_doubt && error.reason() == Reason::AlreadyExists => {
                let found = self.client.relation(&spec.name).await?;
                if has_shape_of(&found, spec) { Ok(found) } else { Err(error) }
            }
            created => created,
        })
        .await
    }

    pub async fn drop_if_there(&self, name: &str) -> Result<(), Error> {
        self.retry(async |_| match self.client.drop_relation(name).await {
            Err(error) if error.reason() == Reason::UnknownRelation => Ok(()),
            dropped => dropped,
        })
        .await
    }

    pub async fn replace(
        &self,
        replacements: &[(&str, &Relation)],
    ) -> Result<CatalogChange, Error> {
        self.retry(async |_| self.client.replace_relations(replacements).await).await
    }

    /// `attempt` is told whether an earlier one may have taken effect. If so, a failure says that.
    async fn retry<T>(&self, attempt: impl AsyncFn(bool) -> Result<T, Error>) -> Result<T, Error> {
        let (began, mut doubt) = (Instant::now(), None);
        loop {
            let error = match attempt(doubt.is_some()).await {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            let may_pass = match error.kind() {
                ErrorKind::Unknown => {
                    doubt = Some(error.clone());
                    true
                }
                // With no majority to begin with, it fails at once.
                ErrorKind::NotApplied => doubt.is_some() || error.reason() != Reason::NoMajority,
                _ => false,
            };
            if !may_pass || began.elapsed() >= self.patience {
                return Err(doubt.unwrap_or(error));
            }
            sleep(RETRY).await;
        }
    }
}

/// Whether it has the columns and the guarantee of `spec`.
pub fn has_shape_of(relation: &Relation, spec: &RelationSpec) -> bool {
    (&relation.key, relation.guarantee) == (&spec.key, spec.guarantee)
        && list(live(&relation.value)) == list(live(&spec.value))
}
