//! The flags that every command takes.

use std::ffi::OsString;
use std::time::Duration;

use quorate_client::{Client, ClientBuilder};

use crate::arguments::positive_duration;
use crate::failure::{Failure, Result};
use crate::output::Format;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Globals {
    /// Servers to try; the data centre of the first that answers is the home
    #[arg(long, global = true, env = "KVCTL_ENDPOINT", value_name = "HOST:PORT,...")]
    #[arg(value_delimiter = ',', default_value = "127.0.0.1:7401")]
    pub endpoint: Vec<String>,
    /// The time for each request, and for the whole of `wait` and `layout wait`
    #[arg(long, global = true, env = "KVCTL_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = positive_duration, default_value = "5s")]
    pub timeout: Duration,
    /// How to print data [default: table, and json for export]
    #[arg(short, long, global = true, env = "KVCTL_OUTPUT", value_name = "FORMAT")]
    #[arg(ignore_case = true)]
    pub output: Option<Format>,
    /// Use TLS, and trust the certificate authority in this PEM file
    #[arg(long, global = true, env = "KVCTL_CACERT", value_name = "FILE")]
    cacert: Option<OsString>,
    /// The bearer token; the variable keeps it out of the process list
    #[arg(long, global = true, env = "KVCTL_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

impl Globals {
    pub fn format(&self) -> Format {
        self.output.unwrap_or(Format::Table)
    }

    /// A client that connects when it is first used.
    pub fn client(&self) -> Result<Client> {
        Ok(self.builder(&self.endpoint)?.build()?)
    }

    /// For a load, which reads nothing back: its local policies follow it to another home.
    pub fn loading_client(&self) -> Result<Client> {
        Ok(self.builder(&self.endpoint)?.pin_local_policies(false).build()?)
    }

    /// Its requests go through these servers, whichever hold the rows.
    pub fn client_of(&self, endpoints: &[String]) -> Result<Client> {
        Ok(self.builder(endpoints)?.direct(false).build()?)
    }

    fn builder(&self, endpoints: &[String]) -> Result<ClientBuilder> {
        let mut builder = Client::builder(endpoints).timeout(self.timeout);
        if let Some(path) = self.cacert.as_ref().filter(|path| !path.is_empty()) {
            let unreadable =
                |why| Failure::bad_input(format!("--cacert {}: {why}", path.display()));
            builder = builder.ca_certificate(std::fs::read(path).map_err(unreadable)?);
        }
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            builder = builder.token(token);
        }
        Ok(builder)
    }
}
