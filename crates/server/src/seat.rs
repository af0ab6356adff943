//! Which server of which layout a process is, before it listens.
//!
//! Its directory knows best. An empty one goes by what a member has told it, or else by the cluster file.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{Layout, ServerId};

use crate::Error;
use crate::config::{Address, Config};
use crate::directory::Directory;
use crate::peer::ask_for_layout;
use crate::tls::Tls;

const ASKING_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Seat {
    pub id: ServerId,
    pub layout: Layout,
}

impl Seat {
    pub fn name(&self) -> &str {
        self.layout.name(self.id)
    }

    pub fn is_removed(&self) -> bool {
        !self.layout.has_server(self.id)
    }

    pub fn in_layout(layout: &Layout, name: &str) -> Result<Self, Error> {
        let refused = |why| {
            Error::Refused(format!(
                "--server: {why}\n  a server that was added to a running cluster needs --join"
            ))
        };
        let id = layout.find_server(name).map_err(refused)?;
        Ok(Self { id, layout: layout.clone() })
    }

    /// The seat that a directory has, if it is a member's. It refuses another server's, and a file that
    /// differs from a layout which has never been changed, unless the server `joins`.
    pub fn stored(
        data: &Path,
        config: &Config,
        name: &str,
        joins: bool,
    ) -> Result<Option<Self>, Error> {
        let Some((seat, is_member)) = Directory::seat(data)? else { return Ok(None) };
        let (path, file_rules) = (data.display(), seat.layout.epoch == 1 && !joins);
        if !seat.name().eq_ignore_ascii_case(name) {
            if let Some(listed) = config.layout.as_ref().filter(|_| file_rules) {
                Self::in_layout(listed, name)?;
            }

            return Err(Error::Refused(format!(
                "{path} belongs to {}, and this is {name}; check --server, --dc and --data",
                seat.title()
            )));
        }
        match config.layout.as_ref().and_then(|listed| seat.layout.difference(listed)) {
            Some(difference) if file_rules => Err(Error::Refused(format!(
                "the cluster file does not match the layout that {path} was made with: {difference}\n  \
                 put the file back, and change the layout with `kvctl server` or `kvctl node`"
            ))),
            Some(difference) => {
                tracing::info!(
                    "the cluster's layout wins over the cluster file, in which {difference}"
                );
                Ok(Some(seat))
            }
            // Format 1 has no addresses, and the catalog is to get them.
            None if is_member && seat.layout.server(seat.id).address.is_empty() => {
                Self::in_layout(config.listed()?, name).map(Some)
            }
            None => Ok(is_member.then_some(seat)),
        }
    }

    pub fn title(&self) -> String {
        let kind =
            if self.name() == self.layout.home_name(self.id) { "data centre" } else { "server" };
        format!("{kind} {}", self.name())
    }

    /// Asks the `seeds` until one of them has a server of this name.
    pub async fn join(seeds: &[Address], config: &Config, name: &str) -> Result<Self, Error> {
        let tls: Option<Arc<Tls>> =
            config.tls_files(name).map(|files| Tls::load(files, name)).transpose()?;
        let hint = if tls.is_none() {
            "; a secured cluster also needs --config with its [tls]"
        } else {
            ""
        };
        let mut said = Vec::new();
        loop {
            let asked = seeds.iter().map(|seed| ask_for_layout(&seed.0, name, tls.as_deref()));
            let mut reasons = Vec::new();
            for (seed, answer) in seeds.iter().zip(join_all(asked).await) {
                match answer {
                    Ok(layout) => return Self::in_layout(&layout, name),
                    Err(why) => reasons.push(format!("{seed}: {why}")),
                }
            }
            if said != reasons {
                tracing::info!(
                    "waiting to join, for a member that knows {name} from `kvctl server add`: {}{hint}",
                    reasons.join("; ")
                );
            }
            said = reasons;
            tokio::time::sleep(ASKING_INTERVAL).await;
        }
    }
}
