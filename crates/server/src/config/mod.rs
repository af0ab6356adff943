//! The cluster file.

mod text;

use std::fmt::Display;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_model::limits::MIB;
use quorate_model::{Catalog, Column, Guarantee, Layout, Policy, RelationSpec, Schema, TokenSpec};
use quorate_replication::Settings;
use serde::Deserialize;
use toml::Spanned;

pub use self::text::Address;
use self::text::{Sha256, Size, Span, Text};
use crate::listen::ConnectionLimits;
use crate::peer::OUTBOX_BYTES;
use crate::{Error, secret, tls};

/// The relation with which `quorate dev` and `quorate init` begin.
pub const KV_RELATION: &str =
    "[[relation]]\nname = \"kv\"\nkey = [\"key:string\"]\nvalue = [\"value:string\"]\n";
const LEAST_MEMORY_BYTES: u64 = 32 * MIB as u64;

#[derive(Clone, Debug)]
pub struct Config {
    pub layout: Layout,
    /// By data centre.
    pub sites: Vec<Site>,
    /// The relations and the token with which the cluster forms.
    pub catalog: Catalog,
    pub settings: Settings,
    pub memory_bytes: usize,
    pub connections: ConnectionLimits,
}

/// Where a data centre is, which is no part of the layout.
#[derive(Clone, Debug)]
pub struct Site {
    pub address: String,
    pub http: Option<String>,
    pub tls: Option<tls::Files>,
    /// Empty if its nodes are within its own directory.
    pub node_directories: Vec<PathBuf>,
}

impl Config {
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
        let names = |dcs: &[Spanned<Dc>]| {
            Layout::new(
                dcs.iter().map(|dc| (dc.get_ref().name.as_str(), dc.get_ref().nodes.count())),
            )
        };
        for (index, dc) in file.dc.iter().enumerate() {
            names(&file.dc[..=index]).map_err(|why| at(dc.span(), &why))?;
        }
        let layout = names(&file.dc).map_err(|why| format!("{why}; add a [[dc]] table"))?;
        let mut dcs: Vec<Dc> = file.dc.into_iter().map(Spanned::into_inner).collect();
        dcs.sort_by(|a, b| a.name.cmp(&b.name));
        let sites = dcs.into_iter().map(|dc| Site {
            tls: file.tls.as_ref().map(|tls| tls.files(base, &dc.name)),
            address: dc.address.0.0,
            http: dc.http.map(|http| http.0.0),
            node_directories: dc
                .nodes
                .directories()
                .iter()
                .map(|directory| base.join(directory))
                .collect(),
        });
        let mut catalog = Catalog::default();
        // By name, so that files which list them in another order form the same cluster.
        let mut relations = file.relation;
        relations.sort_by(|a, b| a.get_ref().name.cmp(&b.get_ref().name));
        for relation in relations {
            let (span, spec) = (relation.span(), relation.into_inner().into_spec());
            catalog.create(&spec, &layout).map_err(|why| {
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
            link_bytes: (memory_bytes / 8).min(OUTBOX_BYTES / 2),
            ..default
        };
        let connections = file.limits.or_defaults();
        Ok(Self { sites: sites.collect(), layout, catalog, settings, memory_bytes, connections })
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    dc: Vec<Spanned<Dc>>,
    #[serde(default)]
    relation: Vec<Spanned<Relation>>,
    #[serde(default)]
    healing: Healing,
    #[serde(default)]
    clock: Clock,
    #[serde(default)]
    memory: Memory,
    #[serde(default)]
    limits: Limits,
    tls: Option<Tls>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Dc {
    name: String,
    address: Text<Address>,
    http: Option<Text<Address>>,
    #[serde(default)]
    nodes: Nodes,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "nodes must be a number, or a list of directories")]
enum Nodes {
    Count(usize),
    Directories(Vec<PathBuf>),
}

impl Default for Nodes {
    fn default() -> Self {
        Self::Count(1)
    }
}

impl Nodes {
    fn count(&self) -> usize {
        match self {
            Self::Count(count) => *count,
            Self::Directories(directories) => directories.len(),
        }
    }

    fn directories(&self) -> &[PathBuf] {
        match self {
            Self::Count(_) => &[],
            Self::Directories(directories) => directories,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Relation {
    name: String,
    key: Vec<Text<Column>>,
    #[serde(default)]
    value: Vec<Text<Column>>,
    guarantee: Option<Text<Guarantee>>,
    #[serde(default)]
    dcs: Vec<String>,
    replicas: Option<u32>,
    fragments: Option<u32>,
    hash_columns: Option<u32>,
    read: Option<Text<Policy>>,
    write: Option<Text<Policy>>,
}

impl Relation {
    fn into_spec(self) -> RelationSpec {
        let columns = |list: Vec<Text<Column>>| list.into_iter().map(|column| column.0).collect();
        RelationSpec {
            name: self.name,
            schema: Schema { key: columns(self.key), value: columns(self.value) },
            guarantee: self.guarantee.map(|guarantee| guarantee.0).unwrap_or_default(),
            dcs: self.dcs,
            replicas: self.replicas,
            fragments: self.fragments,
            hash_columns: self.hash_columns,
            read: self.read.map(|policy| policy.0),
            write: self.write.map(|policy| policy.0),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Healing {
    hints: Option<bool>,
    read_repair: Option<bool>,
    anti_entropy: Option<bool>,
    tombstone_grace: Option<Text<Span>>,
    hint_limit: Option<Text<Size>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Clock {
    max_skew: Option<Spanned<Text<Span>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Memory {
    budget: Option<Spanned<Text<Size>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Limits {
    connections: Option<NonZeroUsize>,
    connections_per_address: Option<NonZeroUsize>,
}

impl Limits {
    fn or_defaults(&self) -> ConnectionLimits {
        let default = ConnectionLimits::default();
        ConnectionLimits {
            clients: self.connections.map_or(default.clients, usize::from),
            clients_per_address: self
                .connections_per_address
                .map_or(default.clients_per_address, usize::from),
            ..default
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tls {
    ca: String,
    certificate: String,
    key: String,
    admin_token_sha256: Option<Text<Sha256>>,
}

impl Tls {
    fn files(&self, base: &Path, dc: &str) -> tls::Files {
        let [ca, certificate, key] = [&self.ca, &self.certificate, &self.key]
            .map(|path| base.join(path.replace("{dc}", dc)));
        tls::Files { ca, certificate, key }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DC: &str = "[[dc]]\nname = \"eu\"\naddress = \"127.0.0.1:1\"\n";

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let relation = "[[relation]]\nname = \"r\"\nkey = [\"k:int\"]\n";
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
        assert_eq!(config.sites[0].node_directories, [Path::new("/etc/a"), Path::new("/b")]);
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
