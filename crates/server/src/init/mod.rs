//! `quorate init` and `quorate certificate`: the files of a secured cluster.

mod authority;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use quorate_model::{Layout, ServerSpec};

use self::authority::{Authority, Credentials};
use crate::config::{Address, kv_relation};
use crate::{Error, secret, tls};

const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

/// The argument of `--dc` or of `--server`.
#[derive(Clone)]
pub struct NewServer {
    name: String,
    /// Unless it is a data centre by itself.
    dc: Option<String>,
    address: Address,
}

impl NewServer {
    pub fn of_dc(text: &str) -> Result<Self, String> {
        let (name, address) =
            text.split_once('=').ok_or("write NAME=HOST:PORT, such as eu=10.0.0.1:7401")?;
        Ok(Self { name: name.to_owned(), dc: None, address: address.parse()? })
    }

    pub fn of_any_dc(text: &str) -> Result<Self, String> {
        let whole = Self::of_dc(text)?;
        Ok(match whole.name.split_once('@') {
            Some((name, dc)) => Self { name: name.to_owned(), dc: Some(dc.to_owned()), ..whole },
            None => whole,
        })
    }

    pub fn in_dc(text: &str) -> Result<Self, String> {
        let advice = "write NAME@DC=HOST:PORT, such as eu-1@eu=10.0.0.1:7401";
        let has_dc = text.split_once('=').is_some_and(|(name, _)| name.contains('@'));
        if has_dc { Self::of_any_dc(text) } else { Err(advice.to_owned()) }
    }

    fn spec(&self) -> ServerSpec<'_> {
        let Self { name, dc, address } = self;
        ServerSpec { name, dc: dc.as_ref().unwrap_or(name), nodes: 1, address: &address.0 }
    }
}

struct NewFile {
    name: String,
    mode: u32,
    text: String,
}

fn file(name: impl Into<String>, mode: u32, text: String) -> NewFile {
    NewFile { name: name.into(), mode, text }
}

fn pair(stem: &str, Credentials { certificate, key }: Credentials) -> [NewFile; 2] {
    [file(format!("{stem}.pem"), PUBLIC, certificate), file(format!("{stem}.key"), PRIVATE, key)]
}

/// Writes all the files or none, and says what to do next.
pub fn init(directory: &Path, servers: &[NewServer]) -> Result<String, Error> {
    let kind = if servers.iter().all(|server| server.dc.is_none()) { "dc" } else { "server" };
    let layout = check(servers).map_err(|why| Error::Refused(format!("--{kind}: {why}")))?;

    let (authority, own) = Authority::generate().map_err(unmade)?;
    let mut files = Vec::from(pair("ca", own));
    for NewServer { name, address, .. } in servers {
        let issued = authority.issue(name, address.host()).map_err(unmade)?;
        files.extend(pair(&format!("{kind}-{name}"), issued));
    }
    let token = secret::generate();
    files.push(file("admin.token", PRIVATE, format!("{token}\n")));
    let text = cluster_file(servers, &layout, kind, &secret::sha256(&token));
    files.push(file("cluster.toml", PUBLIC, text));

    refuse_to_overwrite(directory, &files, "init overwrites nothing; choose another directory")?;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(directory);
    made.map_err(Error::file(directory))?;
    write_all(directory, &files)?;
    Ok(next_steps(directory, servers, kind))
}

/// The same, for the certificates of further servers.
pub fn add_certificates(directory: &Path, servers: &[NewServer]) -> Result<String, Error> {
    check(servers).map_err(|why| Error::Refused(format!("--server: {why}")))?;
    let read = |name| {
        let path = directory.join(name);
        let advice = "give the directory that `quorate init` wrote";
        fs::read_to_string(&path)
            .map_err(|why| Error::Refused(format!("{}: {why}; {advice}", path.display())))
    };
    let own = Credentials { certificate: read("ca.pem")?, key: read("ca.key")? };
    let refuse = |why: String| Error::Refused(format!("{}: {why}", directory.display()));
    let authority = Authority::load(&own).map_err(refuse)?;

    // The names must be those that the cluster file looks for.
    let by_dc = read("cluster.toml").is_ok_and(|text| text.contains("dc-{dc}."));
    let kind = if by_dc { "dc" } else { "server" };
    let mut files = Vec::new();
    for NewServer { name, address, .. } in servers {
        let issued = authority.issue(name, address.host()).map_err(unmade)?;
        if !tls::is_usable(&own.certificate, &issued.certificate, &issued.key, name) {
            return Err(refuse("ca.key is not the key of ca.pem".to_owned()));
        }
        files.extend(pair(&format!("{kind}-{name}"), issued));
    }

    refuse_to_overwrite(directory, &files, "nothing is overwritten; to renew it, move it away")?;
    write_all(directory, &files)?;
    let names: Vec<&str> = files.iter().map(|file| file.name.as_str()).collect();
    Ok(format!(
        "Wrote {} to {}\nA server's host needs its own two, and ca.pem.\n",
        names.join(", "),
        directory.display()
    ))
}

fn unmade(why: rcgen::Error) -> Error {
    Error::Refused(format!("the certificates can't be made: {why}"))
}

fn check(servers: &[NewServer]) -> Result<Layout, String> {
    let layout = Layout::of_servers(servers.iter().map(NewServer::spec));
    let layout = layout.map_err(|why| why.to_string())?;
    for (index, NewServer { name, address, .. }) in servers.iter().enumerate() {
        tls::server_name(name)?;
        if matches!(address.host(), "0.0.0.0" | "::") {
            return Err(format!(
                "nobody can reach {name} at {address}; give the address that the others dial, and use serve --listen to bind another"
            ));
        }
        if let Some(other) = servers[..index].iter().find(|other| other.address == *address) {
            return Err(format!("{} and {name} can't both be at {address}", other.name));
        }
    }
    Ok(layout)
}

fn cluster_file(servers: &[NewServer], layout: &Layout, kind: &str, token_sha256: &str) -> String {
    let mut text = "\
# The cluster file: the same at every server, and no secret.
# After the first start, add and remove servers and nodes with `kvctl server` and `kvctl node`.

"
    .to_owned();
    for (NewServer { name, dc, address }, port) in servers.iter().zip(7501..) {
        let (table, nodes) = match dc {
            Some(dc) => (format!("[[server]]\nname = \"{name}\"\ndc = \"{dc}\""), 1),
            None => (format!("[[dc]]\nname = \"{name}\""), 3),
        };
        text += &format!(
            "{table}\naddress = \"{address}\"\n\
             nodes = {nodes} # or a list of directories, one on each disk\n\
             # http = \"127.0.0.1:{port}\" # the status page, /metrics, /livez and /readyz\n\n"
        );
    }

    let kv = kv_relation(layout.dcs().map(|dc| layout.servers_in(dc).count()).min().unwrap_or(1));
    format!(
        "{text}{kv}\n[tls]\nca = \"ca.pem\"\n\
         certificate = \"{kind}-{{{kind}}}.pem\"\nkey = \"{kind}-{{{kind}}}.key\"\n\
         # Of admin.token. It becomes the token named admin when the cluster forms.\n\
         admin_token_sha256 = \"{token_sha256}\"\n"
    )
}

fn refuse_to_overwrite(directory: &Path, files: &[NewFile], advice: &str) -> Result<(), Error> {
    let mut paths = files.iter().rev().map(|file| directory.join(&file.name));
    match paths.find(|path| path.symlink_metadata().is_ok()) {
        Some(taken) => Err(Error::Refused(format!("{} exists, and {advice}", taken.display()))),
        None => Ok(()),
    }
}

fn write_all(directory: &Path, files: &[NewFile]) -> Result<(), Error> {
    let mut made = Vec::new();
    let mut write = |path: &Path, file: &NewFile| -> io::Result<()> {
        let mut out = File::options().write(true).create_new(true).mode(file.mode).open(path)?;
        made.push(path.to_owned());
        out.write_all(file.text.as_bytes())?;
        out.sync_all()
    };
    let written = files.iter().try_for_each(|file| {
        let path = directory.join(&file.name);
        write(&path, file).map_err(Error::file(&path))
    });
    if written.is_err() {
        made.iter().for_each(|path| drop(fs::remove_file(path)));
    }
    written?;
    File::open(directory).and_then(|directory| directory.sync_all()).map_err(Error::file(directory))
}

fn next_steps(directory: &Path, servers: &[NewServer], kind: &str) -> String {
    let at = |name: &str| directory.join(name).display().to_string();
    let serve = |NewServer { name, .. }: &NewServer| {
        format!(
            "  quorate serve --config {} --{kind} {name} --data quorate-{name}\n",
            at("cluster.toml")
        )
    };
    let endpoints: Vec<String> = servers.iter().map(|own| own.address.to_string()).collect();
    format!(
        "Wrote a cluster file, certificates and an admin token to {}\n\n\
         Each host needs cluster.toml, ca.pem, and its own {kind}-NAME.pem and {kind}-NAME.key.\n\
         Keep ca.key and admin.token to yourself. Start each server on its host:\n\n{}\n\
         Then:\n\n  \
         export KVCTL_ENDPOINT={} KVCTL_CACERT={} KVCTL_TOKEN=$(cat {})\n  \
         kvctl wait --timeout 60s\n  \
         kvctl write kv greeting hello\n",
        directory.display(),
        servers.iter().map(serve).collect::<String>(),
        endpoints.join(","),
        at("ca.pem"),
        at("admin.token"),
    )
}
