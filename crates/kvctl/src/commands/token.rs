use quorate_client::{ErrorKind, RightsChange, Token, Value};

use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output::{Format, Printer, list_value, print_line, report, unconfirmed};

const EXAMPLES: &str = "\
Examples:
  kvctl token create shop --allow-read users,orders --allow-write orders > shop.token
  kvctl token create oncall --admin
  kvctl token alter shop --allow-read stock --deny-write orders
  kvctl token revoke shop";

/// Create, list, alter or revoke bearer tokens, which a cluster with TLS asks for
#[derive(clap::Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Args {
    /// Create a token, and print its secret this once
    #[command(after_help = EXAMPLES)]
    Create {
        name: String,
        /// Relations whose rows it may read, or test in conditions
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...")]
        allow_read: Vec<String>,
        /// Relations whose rows it may write and delete, which does not let it read them
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...")]
        allow_write: Vec<String>,
        /// Let it do everything
        #[arg(long, conflicts_with_all = ["allow_read", "allow_write"])]
        admin: bool,
    },
    /// List the tokens and their rights
    List,
    /// Change a token's rights, on open connections too; its secret stays
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Alter {
        name: String,
        /// Relations that it may read from now on
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...", group = "change")]
        allow_read: Vec<String>,
        /// Relations that it may write from now on
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...", group = "change")]
        allow_write: Vec<String>,
        /// Relations that it may no longer read
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...", group = "change")]
        deny_read: Vec<String>,
        /// Relations that it may no longer write
        #[arg(long, value_delimiter = ',', value_name = "RELATION,...", group = "change")]
        deny_write: Vec<String>,
    },
    /// Revoke a token by its name, on open connections too
    Revoke { name: String },
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (client, format) = (globals.client()?, globals.format());
    match args {
        Args::Create { name, allow_read, allow_write, admin } => {
            let mut token = Token::new(&name);
            (token.admin, token.read, token.write) = (admin, allow_read, allow_write);
            let created =
                client.create_token(&token).await.map_err(|error| match error.kind() {
                    ErrorKind::Unknown => Failure::of_write(error).and(format!(
                        "if `kvctl token list` shows {name}, revoke it and create it again"
                    )),
                    _ => Failure::of_write(error),
                })?;
            match format {
                Format::Table => print_line(created.secret),
                _ => Printer::new(format, ["name", "token"])
                    .print([[name, created.secret].map(Value::from)]),
            }
        }
        Args::List => {
            let fields = |Token { name, admin, read, write, .. }| {
                [name.into(), admin.into(), list_value(format, read), list_value(format, write)]
            };
            let printer = Printer::new(format, ["name", "admin", "read", "write"]);
            printer
                .nesting(&["read", "write"])
                .print(client.tokens().await?.into_iter().map(fields))
        }
        Args::Alter { name, allow_read, allow_write, deny_read, deny_write } => {
            let mut change = RightsChange::default();
            (change.allow_read, change.allow_write) = (allow_read, allow_write);
            (change.deny_read, change.deny_write) = (deny_read, deny_write);
            unconfirmed::of_rights(
                &client.alter_token(&name, &change).await.map_err(Failure::of_write)?,
            );
            report(format, format!("altered token {name}"), &[("name", name.into())])
        }
        Args::Revoke { name } => {
            let revoked = client.revoke_token_reporting(&name).await.map_err(Failure::of_write)?;
            unconfirmed::of_revocation(&revoked);
            report(format, format!("revoked token {name}"), &[("name", name.into())])
        }
    }
}
