//! A relation that lasts as long as one command, however that ends.

use std::pin::{Pin, pin};
use std::time::Duration;

use quorate_client::{Client, Column, Error, ErrorKind, Reason, Relation, RelationSpec};
use tokio::time::{Instant, sleep, timeout};

use crate::arguments::Replication;
use crate::failure::{Exit, Failure, Result};
use crate::interrupt;
use crate::output::say;

/// Long enough for an election.
const CREATE_PATIENCE: Duration = Duration::from_secs(10);
/// Long enough for a restart, or for a short partition to heal.
const REMOVE_PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(250);

pub struct Scratch {
    client: Client,
    spec: RelationSpec,
}

impl Scratch {
    /// Only chooses a name, which no other relation has.
    pub fn new(client: &Client, command: &str, like: &Replication, columns: [Column; 2]) -> Self {
        let (name, [key, value]) = (format!("{command}_{:016x}", fastrand::u64(..)), columns);
        Self { client: client.clone(), spec: like.spec(&name, vec![key], vec![value]) }
    }

    /// Creates the relation, does `work` unless a signal comes first, and removes the relation. It
    /// gives the result of the work, and that of the removal.
    pub async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&Relation) -> Result<T>,
    ) -> (Result<T>, Result) {
        let (mut signal, mut may_exist) = (pin!(interrupt::signal()), false);
        let done = match self.create(&mut may_exist, signal.as_mut()).await {
            Ok(relation) => tokio::select! {
                biased;
                () = signal => Err(interrupted()),
                done = work(&relation) => done,
            },
            Err(failure) => Err(failure),
        };
        (done, if may_exist { self.remove().await } else { Ok(()) })
    }

    /// A signal does not cut a try short, since the removal could then overtake it.
    async fn create(
        &self,
        may_exist: &mut bool,
        mut signal: Pin<&mut impl Future>,
    ) -> Result<Relation> {
        let deadline = Instant::now() + CREATE_PATIENCE;
        let error = loop {
            let created = match self.client.create_relation(&self.spec).await {
                Err(error) if *may_exist && error.reason() == Reason::AlreadyExists => {
                    self.client.relation(&self.spec.name).await
                }
                created => created,
            };
            *may_exist |=
                created.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Unknown);
            match created {
                Ok(relation) => return Ok(relation),
                Err(error) if Instant::now() >= deadline => break error,
                Err(error) if *may_exist || error.reason() == Reason::NoMajority => {}
                Err(error) => break error,
            }
            if timeout(RETRY, signal.as_mut()).await.is_ok() {
                return Err(interrupted());
            }
        };
        let mut failure = Failure::from(error).within("can't create a scratch relation");
        if *may_exist {
            failure.exit = Exit::Unavailable;
        }
        Err(failure)
    }

    async fn remove(&self) -> Result {
        let name = &self.spec.name;
        let failure = tokio::select! {
            dropped = self.drop_patiently() => match dropped {
                Ok(()) => return Ok(()),
                Err(error) => Failure::from(error),
            },
            () = interrupt::signal() => interrupted(),
        };
        Err(failure
            .partial(format!("remove the scratch relation with `kvctl relation drop {name}`")))
    }

    async fn drop_patiently(&self) -> Result<(), Error> {
        let (deadline, mut said) = (Instant::now() + REMOVE_PATIENCE, false);
        loop {
            let Err(error) = self.client.drop_relation(&self.spec.name).await else {
                return Ok(());
            };
            match error.kind() {
                _ if error.reason() == Reason::UnknownRelation => return Ok(()),
                ErrorKind::NotApplied | ErrorKind::Unknown if Instant::now() < deadline => {}
                _ => return Err(error),
            }
            if !std::mem::replace(&mut said, true) {
                say(format!("waiting for the cluster, to remove {}", self.spec.name));
            }
            sleep(RETRY).await;
        }
    }
}

pub fn interrupted() -> Failure {
    Failure::new(Exit::Partial, "interrupted")
}

/// The end of a command, from how its work ended and whether its relation is gone.
pub fn conclude(done: Result, removed: Result) -> Result {
    match (done, removed) {
        (done, Ok(())) => done,
        (Err(failure), Err(left)) if failure.exit != Exit::Done => Err(failure.and(left.message)),
        (_, Err(left)) => Err(left),
    }
}
