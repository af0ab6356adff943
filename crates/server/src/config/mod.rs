//! The cluster file.

mod tables;
mod text;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_model::limits::MIB;
use quorate_model::{Catalog, Layout, ServerId, TokenSpec};
use quorate_replication::Settings;

use self::tables::{File, Server, Tls};
pub use self::text::Address;
use crate::listen::ConnectionLimits;
use crate::peer::OUTBOX_BYTES;
use crate::{Error, secret, tls};

const LEAST_MEMORY_BYTES: u64 = 32 * MIB as u64;
const DEFAULT_WATCHERS: usize = 4096;
const HISTORIES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(365 * 86_400);

#[derive(Clone, Debug)]
pub struct Config {
    /// `None` if the file lists no servers, as it need not for one that joins.
    pub layout: Option<Layout>,
    /// By the server's name.
    sites: BTreeMap<String, Site>,
    tls: Option<Tls>,
    /// What its paths are relative to.
    base: PathBuf,
    /// The relations and the token with which the cluster forms.
    pub catalog: Catalog,
    settings: Settings,
    /// The most that one server takes.
    pub watchers: usize,
    pub memory_bytes: usize,
    pub connections: ConnectionLimits,
    /// Further names by which clients of the HTTP API reach a server without TLS.
    pub http_hosts: Vec<String>,
}

/// What only the file says of a server.
#[derive(Clone, Debug, Default)]
pub struct Site {
    address: Option<String>,
    pub http: Option<String>,
    /// Empty if its nodes are within its own directory.
    pub node_directories: Vec<PathBuf>,
}

impl Config {
    pub fn site(&self, server: &str) -> Site {
        self.sites.get(server).cloned().unwrap_or_default()
    }

    pub fn tls_files(&self, server: &str) -> Option<tls::Files> {
        self.tls.as_ref().map(|tls| tls.files(&self.base, server))
    }

    /// The file's, until the address in the layout has been altered.
    pub fn address<'a>(&'a self, layout: &'a Layout, server: ServerId) -> &'a str {
        let own = layout.server(server);
        let listed = self.sites.get(&own.name).and_then(|site| site.address.as_ref());
        listed.filter(|_| !own.readdressed).unwrap_or(&own.address)
    }

    pub fn settings(&self, peers: usize) -> Settings {
        let link_bytes = (self.memory_bytes / peers.max(8)).min(OUTBOX_BYTES / 2);
        Settings { link_bytes, ..self.settings.clone() }
    }

    /// For the commands that need the file to list the servers.
    pub fn listed(&self) -> Result<&Layout, Error> {
        self.layout.as_ref().ok_or_else(|| {
            Error::Refused("a cluster needs at least one data centre; add a [[dc]] or a [[server]] table to the cluster file".into())
        })
    }

    pub fn load(path: &Path) -> Result<Self, Error> {
        let refuse = |why: String| Error::Refused(format!("{}: {why}", path.display()));
        let bytes = std::fs::read(path).map_err(|error| refuse(error.to_string()))?;
        Self::parse(&decode_text(&bytes).map_err(refuse)?, path.parent().unwrap_or(Path::new("")))
            .map_err(refuse)
    }

    /// Paths in the text are relative to `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self, String> {
        let at = |span: Range<usize>, why: &dyn Display| {
            format!("line {}: {why}", line_of(text, span.start))
        };
        let file: File = toml::from_str(text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let quoted = text.lines().nth(line_of(text, span.start) - 1).unwrap_or_default().trim();
            // A token that was pasted here by mistake must not reach a log.
            let quoted = quoted.find(secret::PREFIX).map_or(quoted, |start| &quoted[..start]);
            at(
                span,
                &format!(
                    "{}\n  {}",
                    error.message().trim_end(),
                    quoted.escape_debug().take(200).collect::<String>().replace("\\\"", "\"")
                ),
            )
        })?;
        let mut servers: Vec<(Range<usize>, Server)> = Vec::new();
        servers.extend(file.dc.into_iter().map(|dc| (dc.span(), dc.into_inner().into())));
        servers.extend(file.server.into_iter().map(|own| (own.span(), own.into_inner())));
        servers.sort_by_key(|(span, _)| span.start);
        let layout_of =
            |count| Layout::of_servers(servers.iter().take(count).map(|(_, own)| own.spec()));
        let layout =
            (!servers.is_empty()).then(|| layout_of(servers.len())).transpose().map_err(|why| {
                // The first table that makes it wrong is the one to point at.
                let first =
                    (1..=servers.len()).find_map(|count| Some((count, layout_of(count).err()?)));
                match first {
                    Some((count, why)) => at(servers[count - 1].0.clone(), &why),
                    None => why.to_string(),
                }
            })?;

        let site = |(_, server): (_, Server)| {
            let site = Site {
                address: Some(server.address.0.0),
                http: server.http.map(|http| http.0.0),
                node_directories: server
                    .nodes
                    .directories()
                    .iter()
                    .map(|own| base.join(own))
                    .collect(),
            };
            (server.name, site)
        };
        let sites = servers.into_iter().map(site).collect();

        let mut catalog = Catalog::default();
        // By name, so that files which list them in another order form the same cluster.
        let mut relations = file.relation;
        relations.sort_by(|a, b| a.get_ref().name.cmp(&b.get_ref().name));
        for (relation, layout) in relations.into_iter().zip(layout.iter().cycle()) {
            let (span, spec) = (relation.span(), relation.into_inner().into_spec());
            catalog.create(&spec, layout).map_err(|why| {
                at(span, &why.within(format_args!("relation {}", spec.name.escape_debug())))
            })?;
        }
        if let Some(sha256) = file.tls.as_ref().and_then(|tls| tls.admin_token_sha256.as_ref()) {
            let (name, sha256) = ("admin".to_owned(), sha256.0.0.clone());
            let admin = TokenSpec { name, sha256, admin: true, ..TokenSpec::default() };
            catalog.create_token(&admin).map_err(|why| why.to_string())?;
        }
        if let Some(skew) = file
            .clock
            .max_skew
            .as_ref()
            .filter(|skew| skew.get_ref().0.0 < Duration::from_millis(10))
        {
            return Err(at(
                skew.span(),
                &"max_skew must be at least 10ms, since no two clocks agree exactly",
            ));
        }
        if let Some(budget) =
            file.memory.budget.as_ref().filter(|budget| budget.get_ref().0.0 < LEAST_MEMORY_BYTES)
        {
            return Err(at(budget.span(), &"the memory budget must be at least 32MiB"));
        }
        if let Some(history) =
            file.watch.history.as_ref().filter(|span| !HISTORIES.contains(&span.get_ref().0.0))
        {
            return Err(at(history.span(), &"the history must be from 1s to 365d"));
        }
        let memory_bytes =
            file.memory.budget.map_or(256 * MIB, |budget| budget.into_inner().0.0 as usize);
        let (healing, default) = (file.healing, Settings::default());
        let settings = Settings {
            hints: healing.hints.unwrap_or(default.hints),
            read_repair: healing.read_repair.unwrap_or(default.read_repair),
            anti_entropy: healing.anti_entropy.unwrap_or(default.anti_entropy),
            tombstone_grace: healing
                .tombstone_grace
                .map_or(default.tombstone_grace, |grace| grace.0.0),
            hint_bytes: healing.hint_limit.map_or(default.hint_bytes, |limit| limit.0.0),
            max_skew: file.clock.max_skew.map_or(default.max_skew, |skew| skew.into_inner().0.0),
            history: file.watch.history.map_or(default.history, |span| span.into_inner().0.0),
            history_bytes: file
                .watch
                .history_limit
                .map_or(default.history_bytes, |limit| limit.0.0),
            ..default
        };
        let connections = file.limits.or_defaults();
        Ok(Self {
            sites,
            tls: file.tls,
            base: base.into(),
            layout,
            catalog,
            settings,
            watchers: file.limits.watchers.unwrap_or(DEFAULT_WATCHERS),
            memory_bytes,
            connections,
            http_hosts: file.http_api.hosts.into_iter().map(|host| host.0.0).collect(),
        })
    }
}

/// The relation with which `quorate dev` and `quorate init` begin. It outlasts the loss of a server
/// in each data centre, if the smallest has enough `servers`.
pub fn kv_relation(servers: usize) -> String {
    let table = "[[relation]]\nname = \"kv\"\nkey = [\"key:string\"]\nvalue = [\"value:string\"]\n";
    match servers.min(3) {
        1 => table.to_owned(),
        replicas => format!("{table}replicas = {replicas} # in each data centre\n"),
    }
}

fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// TOML is UTF-8, but editors also save it with a byte-order mark, as UTF-16, or with old line ends.
/// A legacy code page does no harm in a comment, and anywhere else it is not guessed at.
fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let encoding = match bytes {
        [0, 1..=127, ..] => encoding_rs::UTF_16BE,
        [1..=127, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, malformed) = encoding.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let settings = |text: &str| text.parse::<toml::Table>().ok();
    let matters = |&(at, _): &(usize, &str)| {
        let line_end = text[at..].find('\n').map_or(text.len(), |end| at + end);
        let without = [&text[..at], &text[line_end..]].concat();
        settings(&without).is_none_or(|without| Some(without) != settings(&text))
    };
    match text.match_indices(char::REPLACEMENT_CHARACTER).filter(|_| malformed).find(matters) {
        Some((at, _)) => Err(format!(
            "line {}: this is not valid {}; save the file as UTF-8",
            line_of(&text, at),
            encoding.name()
        )),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DC: &str = "[[dc]]\nname = \"eu\"\naddress = \"127.0.0.1:1\"\n";

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let relation = "[[relation]]\nname = \"r\"\nkey = [\"k:int\"]\n";
        let server =
            |name, dc| format!("[[server]]\nname = '{name}'\ndc = '{dc}'\naddress = 'h:1'\n");
        for (rest, line, cause) in [
            ("nodez = 3", 4, "unknown field `nodez`"),
            ("nodes = \"three\"", 4, "a number, or a list"),
            ("nodes = 0", 1, "at least one node"),
            ("[healing]\nhint = true", 5, "unknown field `hint`"),
            ("[healing]\ntombstone_grace = \"soon\"", 5, "not a length of time"),
            ("[clock]\nmax_skew = \"0s\"", 5, "at least 10ms"),
            ("[memory]\nbudget = \"256\"", 5, "not a size"),
            ("[memory]\nbudget = 256", 5, "such as 512KiB"),
            ("[clock]\nmax_skew = true", 5, "expected text"),
            ("[limits]\nconnections = 0", 5, "nonzero"),
            ("[tls]\nca = \"ca.pem\"", 4, "missing field `certificate`"),
            (DC, 4, "named twice"),
            (&server("eu", "us"), 4, "eu is in two data centres, eu and us"),
            (&[server("x", "eu"), server("X", "eu")].concat(), 8, "server X is named twice"),
            (&server("x", "EU"), 4, "is also written eu"),
            (
                &[server("us", "eu"), server("x", "us")].concat(),
                8,
                "has the name of data centre us",
            ),
            (&server("x/1", "eu"), 4, "can't name a server"),
            ("[[server]]\nname = 'x'\naddress = 'h:1'", 4, "missing field `dc`"),
            ("[[dc]]\nname = \"us\"\naddress = \"nowhere\"", 6, "HOST:PORT"),
            (&format!("{relation}read = \"most\""), 7, "not a policy"),
            (&format!("{relation}replicas = 2"), 4, "2 replicas need as many nodes"),
            (&format!("{relation}write = \"three\""), 4, "can never be met"),
        ] {
            let message = Config::parse(&format!("{DC}{rest}"), Path::new("")).unwrap_err();
            assert!(
                message.starts_with(&format!("line {line}: ")) && message.contains(cause),
                "{rest}: {message}"
            );
        }
    }

    #[test]
    fn a_token_in_place_of_its_hash_is_refused_and_not_shown() {
        let token = secret::generate();
        let file = format!("{DC}[tls]\nadmin_token_sha256 = \"{token}\"");
        let message = Config::parse(&file, Path::new("")).unwrap_err();
        assert!(
            message.contains("64 hexadecimal") && !message.contains(&token[9..20]),
            "{message}"
        );
    }

    #[test]
    fn node_directories_are_relative_to_the_file() {
        let config =
            Config::parse(&format!("{DC}nodes = [\"a\", \"/b\"]"), Path::new("/etc")).unwrap();
        assert_eq!(config.site("eu").node_directories, [Path::new("/etc/a"), Path::new("/b")]);
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let utf16 =
            |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
        let marked = format!("\u{feff}{}", DC.replace('\n', "\r\n"));
        for bytes in [marked.clone().into_bytes(), utf16(&marked), utf16(DC)] {
            assert_eq!(decode_text(&bytes).unwrap(), DC);
        }
        assert!(decode_text(b"a = 1 # Z\xfcrich\n").is_ok());
        let in_a_value = decode_text(b"# caf\xe9\na = '#caf\xe9'\n");
        assert!(in_a_value.unwrap_err().starts_with("line 2: "));
    }
}
