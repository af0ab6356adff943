//! `quorate init`: the files of a new, secured cluster.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use quorate_model::Layout;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

use crate::config::{Address, KV_RELATION};
use crate::{Error, random, secret, tls};

const DAY: Duration = Duration::from_secs(24 * 3600);
const VALID_DAYS: u32 = 3653;
const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

/// The argument of `--dc`.
#[derive(Clone)]
pub struct NewDc {
    name: String,
    address: Address,
}

impl std::str::FromStr for NewDc {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, address) =
            text.split_once('=').ok_or("write NAME=HOST:PORT, such as eu=10.0.0.1:7401")?;
        Ok(Self { name: name.to_owned(), address: address.parse()? })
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

/// Writes all the files or none, and says what to do next.
pub fn init(directory: &Path, dcs: &[NewDc]) -> Result<String, Error> {
    check(dcs).map_err(|why| Error::Refused(format!("--dc: {why}")))?;
    let token = secret::generate();
    let mut files = certificates(dcs)
        .map_err(|why| Error::Refused(format!("the certificates can't be made: {why}")))?;
    files.push(file("admin.token", PRIVATE, format!("{token}\n")));
    files.push(file("cluster.toml", PUBLIC, cluster_file(dcs, &secret::sha256(&token))));
    let mut paths = files.iter().rev().map(|file| directory.join(&file.name));
    if let Some(taken) = paths.find(|path| path.symlink_metadata().is_ok()) {
        return Err(Error::Refused(format!(
            "{} exists, and init overwrites nothing; choose another directory",
            taken.display()
        )));
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .map_err(Error::file(directory))?;
    write_all(directory, &files)?;
    Ok(next_steps(directory, dcs))
}

fn check(dcs: &[NewDc]) -> Result<(), String> {
    Layout::new(dcs.iter().map(|dc| (dc.name.as_str(), 1))).map_err(|why| why.to_string())?;
    for (index, NewDc { name, address }) in dcs.iter().enumerate() {
        tls::server_name(name)?;
        if matches!(address.host(), "0.0.0.0" | "::") {
            return Err(format!(
                "nobody can reach {name} at {address}; give the address that the others dial, and use serve --listen to bind another"
            ));
        }
        if let Some(other) = dcs[..index].iter().find(|other| other.address == *address) {
            return Err(format!("{} and {name} can't both be at {address}", other.name));
        }
    }
    Ok(())
}

fn certificates(dcs: &[NewDc]) -> Result<Vec<NewFile>, rcgen::Error> {
    let mut authority = parameters(&format!("Quorate CA {:08x}", random() as u32), Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    let mut files = vec![
        file("ca.pem", PUBLIC, authority.pem()),
        file("ca.key", PRIVATE, authority.key().serialize_pem()),
    ];
    for NewDc { name, address } in dcs {
        let mut hosts = ["localhost", "127.0.0.1", "::1", address.host(), &tls::identity(name)]
            .map(String::from)
            .to_vec();
        hosts.sort();
        hosts.dedup();
        let mut own = parameters(&format!("Quorate data centre {name:.40}"), hosts)?;
        own.is_ca = IsCa::ExplicitNoCa;
        own.use_authority_key_identifier_extension = true;
        own.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        own.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        files.push(file(format!("dc-{name}.pem"), PUBLIC, own.signed_by(&key, &authority)?.pem()));
        files.push(file(format!("dc-{name}.key"), PRIVATE, key.serialize_pem()));
    }
    Ok(files)
}

fn parameters(subject: &str, hosts: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut parameters = CertificateParams::new(hosts)?;
    // From yesterday, for hosts whose clocks are behind this one's.
    (parameters.not_before, parameters.not_after) = (now - DAY, now + DAY * VALID_DAYS);
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    Ok(parameters)
}

fn cluster_file(dcs: &[NewDc], token_sha256: &str) -> String {
    let mut text = "\
# The cluster file: the same at every data centre, and no secret.
# The data centres' names and numbers of nodes can't change after the first start.

"
    .to_owned();
    for (NewDc { name, address }, port) in dcs.iter().zip(7501..) {
        text += &format!(
            "[[dc]]\nname = \"{name}\"\naddress = \"{address}\"\n\
             nodes = 3 # or a list of directories, one on each disk\n\
             # http = \"127.0.0.1:{port}\" # the status page, /metrics, /livez and /readyz\n\n"
        );
    }
    format!(
        "{text}{KV_RELATION}\n[tls]\nca = \"ca.pem\"\ncertificate = \"dc-{{dc}}.pem\"\nkey = \"dc-{{dc}}.key\"\n\
         # Of admin.token. It becomes the token named admin when the cluster forms.\n\
         admin_token_sha256 = \"{token_sha256}\"\n"
    )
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

fn next_steps(directory: &Path, dcs: &[NewDc]) -> String {
    let at = |name: &str| directory.join(name).display().to_string();
    let serve = |NewDc { name, .. }: &NewDc| {
        format!(
            "  quorate serve --config {} --dc {name} --data quorate-{name}\n",
            at("cluster.toml")
        )
    };
    let endpoints: Vec<String> = dcs.iter().map(|dc| dc.address.to_string()).collect();
    format!(
        "Wrote a cluster file, certificates and an admin token to {}\n\n\
         Each host needs cluster.toml, ca.pem, and its own dc-NAME.pem and dc-NAME.key.\n\
         Keep ca.key and admin.token to yourself. Start each data centre on its host:\n\n{}\n\
         Then:\n\n  \
         export KVCTL_ENDPOINT={} KVCTL_CACERT={} KVCTL_TOKEN=$(cat {})\n  \
         kvctl wait --timeout 60s\n  \
         kvctl write kv greeting hello\n",
        directory.display(),
        dcs.iter().map(serve).collect::<String>(),
        endpoints.join(","),
        at("ca.pem"),
        at("admin.token"),
    )
}
