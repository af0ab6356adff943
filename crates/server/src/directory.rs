//! A server's directories. Each has a format version, an owner and a lock.
//!
//! | Path | What |
//! |---|---|
//! | `identity.json` | the server, its layout and its cluster |
//! | `identity.copy` | the same, in case that is garbled |
//! | `ledger/` | its own store |
//! | `node-N/` | a node, unless the cluster file puts it elsewhere |
//!
//! The ledger and each node have an `owner.json`, so that no disk is ever taken for another, and a
//! copy of it in their `db`, so that a sound store never goes for want of it.

use crate::seat::Seat;
use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use quorate_model::{Layout, NodeId, ServerId};
use quorate_storage::engine::{FileDisk, Opened, create_private};
use quorate_storage::{Disk, StoreError};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::checked_file::{Contents, FORMAT, overwrite, read, write};
use crate::config::Site;
use crate::formation::{ClusterId, FormationRecord};

const IDENTITY: &str = "identity.json";
const IDENTITY_COPY: &str = "identity.copy";
const OWNERS: [&str; 2] = ["owner.json", "db/owner.json"];

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    #[serde(alias = "dc")]
    server: String,
    /// Format 1 has none.
    #[serde(default)]
    id: Option<ServerId>,
    #[serde(deserialize_with = "layout_of_any_format")]
    layout: Layout,
    membership: FormationRecord,
}

/// Format 1 lists data centres, each of which is one server.
fn layout_of_any_format<'de, D: Deserializer<'de>>(input: D) -> Result<Layout, D::Error> {
    #[derive(Deserialize)]
    struct Dc {
        name: String,
        nodes: usize,
    }
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Servers(Layout),
        Dcs { dcs: Vec<Dc> },
    }
    match Stored::deserialize(input)? {
        Stored::Servers(layout) => Ok(layout),
        Stored::Dcs { dcs } => Layout::new(dcs.iter().map(|dc| (dc.name.as_str(), dc.nodes)))
            .map_err(serde::de::Error::custom),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Owner {
    format: u32,
    cluster: ClusterId,
    /// Such as `eu/2` or `eu/ledger`.
    name: String,
}

/// The locked directories of one server.
pub struct Directory {
    path: PathBuf,
    id: ServerId,
    /// Until they are opened. The ledger has no node.
    stores: Mutex<BTreeMap<Option<NodeId>, Store>>,
    /// Its identity is of an earlier format, or garbled.
    stale: bool,
    _lock: File,
}

struct Store {
    path: PathBuf,
    name: String,
    lock: Option<File>,
}

/// What the directories say of the cluster.
pub struct Found {
    pub membership: Option<FormationRecord>,
    /// The cluster whose data a store holds.
    pub data_of: Option<ClusterId>,
}

impl Directory {
    /// Who a directory says that it is, and whether it has become a member. It locks nothing.
    pub fn seat(path: &Path) -> Result<Option<(Seat, bool)>, Error> {
        let identity = if path.is_dir() { Identity::load(path)?.0 } else { None };
        Ok(identity.and_then(|own| Some((own.seat()?, own.membership.cluster().is_some()))))
    }

    /// Refuses what belongs to someone else. A node's disk that fails is left for the node to report.
    pub fn claim(path: &Path, seat: &Seat, site: &Site) -> Result<(Self, Found), Error> {
        create_private(path).map_err(|error| {
            Error::Refused(format!("{} can't be the data directory: {error}", path.display()))
        })?;
        let own_lock = lock(path)?;
        let (identity, stale) = Identity::load(path)?;

        let membership = identity.map(|identity| identity.membership);
        let mut data_of = membership.as_ref().and_then(FormationRecord::cluster);
        let mut stores: BTreeMap<Option<NodeId>, Store> = BTreeMap::new();
        for node in [None].into_iter().chain(seat.layout.nodes(seat.id).map(Some)) {
            let Store { path, name, .. } = Store::new(path, seat, site, node);
            if stores.values().any(|store| store.path == path) {
                return Err(Error::Refused(format!(
                    "{} is listed twice; each node needs its own directory",
                    path.display()
                )));
            }
            let lock = unless_broken(lock(&path))?;
            for owner in Owner::load(&path).map_err(Error::Refused)?.into_iter().flatten() {
                owner
                    .check(&path, *data_of.get_or_insert(owner.cluster), &name)
                    .map_err(Error::Refused)?;
            }
            stores.insert(node, Store { path, name, lock });
        }
        let directory = Self {
            path: path.into(),
            id: seat.id,
            stores: Mutex::new(stores),
            stale,
            _lock: own_lock,
        };
        Ok((directory, Found { membership, data_of }))
    }

    fn identity(&self, membership: &FormationRecord, layout: &Layout) -> Identity {
        let (server, id, layout) = (layout.name(self.id).to_owned(), Some(self.id), layout.clone());
        Identity { format: FORMAT, server, id, layout, membership: membership.clone() }
    }

    pub fn record(&self, membership: &FormationRecord, layout: &Layout) -> Result<(), Error> {
        let identity = self.identity(membership, layout);
        let paths = [IDENTITY_COPY, IDENTITY].map(|name| self.path.join(name));
        paths.iter().try_for_each(|path| write(path, &identity).map_err(Error::file(path)))
    }

    /// It comes before any store is opened, so that an earlier release refuses what is then written.
    pub fn upgrade(&self, membership: &FormationRecord, layout: &Layout) -> Result<(), Error> {
        if !self.stale || self.record(membership, layout).is_ok() {
            return Ok(());
        }
        // A full disk must not stop the start, since it takes a start to make room.
        let path = self.path.join(IDENTITY);
        overwrite(&path, &self.identity(membership, layout)).map_err(Error::file(&path))
    }

    /// The disk of a node, or else of the ledger, with its name and its directory.
    pub fn disk(
        &self,
        (seat, site): (&Seat, &Site),
        node: Option<NodeId>,
        cluster: ClusterId,
        (open_files, memory_bytes): (usize, usize),
    ) -> (String, PathBuf, Box<dyn Disk>) {
        let claimed = self.stores.lock().remove(&node);
        let Store { path, name, lock } =
            claimed.unwrap_or_else(|| Store::new(&self.path, seat, site, node));
        let inner = FileDisk::new(path.clone(), memory_bytes).with_open_files(open_files);
        let inner = if node.is_none() { inner.for_ledger() } else { inner };
        let owner = Owner { format: FORMAT, cluster, name: name.clone() };
        (name, path.clone(), Box::new(OwnedDisk { path, owner, lock: Mutex::new(lock), inner }))
    }
}

impl Store {
    fn new(within: &Path, seat: &Seat, site: &Site, node: Option<NodeId>) -> Self {
        let Some(node) = node else {
            return Self {
                path: within.join("ledger"),
                name: format!("{}/ledger", seat.name()),
                lock: None,
            };
        };
        let listed = site.node_directories.get(usize::from(node.index)).cloned();
        let path = listed.unwrap_or_else(|| within.join(format!("node-{}", node.index + 1)));
        Self { path, name: seat.layout.node_name(node), lock: None }
    }
}

impl Identity {
    /// Also says whether it must be written again.
    fn load(directory: &Path) -> Result<(Option<Self>, bool), Error> {
        let path = directory.join(IDENTITY);
        match read(&path).map_err(Error::file(&path))? {
            Contents::Missing => Ok((None, false)),
            Contents::Sound(identity, format) => Ok((Some(identity), format < FORMAT)),
            Contents::Later(format) => Err(Error::Refused(too_new(&path, format))),
            Contents::Garbled(why) => match read(&directory.join(IDENTITY_COPY)) {
                Ok(Contents::Sound(identity, _)) => Ok((Some(identity), true)),
                _ => Err(Error::Broken(format!(
                    "{} is garbled ({why}); move it away, and the server rebuilds from its peers",
                    path.display()
                ))),
            },
        }
    }

    fn seat(&self) -> Option<Seat> {
        let id = self.id.or_else(|| self.layout.find_server(&self.server).ok());
        let id = id.filter(|id| self.layout.servers_ever().any(|own| own == *id))?;
        Some(Seat { id, layout: self.layout.clone() })
    }
}

impl Owner {
    /// Each of a store's two files that is sound.
    fn load(store: &Path) -> Result<[Option<Self>; 2], String> {
        match OWNERS.map(|name| read(&store.join(name)).unwrap_or(Contents::Missing)) {
            [Contents::Later(format), copy] if !matches!(copy, Contents::Sound(..)) => {
                Err(too_new(store, format))
            }
            files => Ok(files.map(|file| match file {
                Contents::Sound(owner, _) => Some(owner),
                _ => None,
            })),
        }
    }

    fn check(&self, path: &Path, cluster: ClusterId, name: &str) -> Result<(), String> {
        if self.cluster == cluster && self.name == name {
            return Ok(());
        }
        Err(format!(
            "{} belongs to {} of cluster {}, and this is {name} of cluster {cluster}",
            path.display(),
            self.name,
            self.cluster
        ))
    }
}

/// Checks the owner at every opening, since a disk can be replaced while the server runs.
struct OwnedDisk {
    path: PathBuf,
    owner: Owner,
    lock: Mutex<Option<File>>,
    inner: FileDisk,
}

impl Disk for OwnedDisk {
    fn open(&self) -> Result<Opened, StoreError> {
        create_private(&self.path)?;
        File::open(&self.path)?;
        let mut held = self.lock.lock();
        held.take();
        *held = Some(lock(&self.path).map_err(|error| StoreError::Failed(error.to_string()))?);

        let Owner { cluster, name, .. } = &self.owner;
        let (found, files) = (Owner::load(&self.path), OWNERS.map(|name| self.path.join(name)));
        let found = found.map_err(StoreError::Failed)?;
        let checked =
            found.iter().flatten().try_for_each(|owner| owner.check(&self.path, *cluster, name));
        checked.map_err(StoreError::Failed)?;
        if found == [None, None] {
            // A file that can't be read may well be sound.
            for file in &files {
                if let Contents::Sound(..) = read::<Owner>(file)? {
                    return Err(StoreError::Failed(format!(
                        "{} could not be read",
                        file.display()
                    )));
                }
            }
            if self.path.join("db").exists() {
                return Err(StoreError::Damaged("nothing says whose it is".into()));
            }
            write(&files[0], &self.owner)?;
            let parent = self.path.parent().filter(|parent| parent.is_dir());
            parent.map_or(Ok(()), |parent| File::open(parent)?.sync_all())?;
        }

        let opened = self.inner.open()?;
        for (file, _) in
            files.iter().zip(found).filter(|(_, own)| own.as_ref() != Some(&self.owner))
        {
            // The other stands in for it, so a full disk may leave it to the next opening.
            write(file, &self.owner).ok();
        }
        Ok(opened)
    }

    fn set_aside(&self) -> Result<(), StoreError> {
        self.inner.set_aside()
    }

    fn clear_aside(&self) {
        self.inner.clear_aside();
    }

    fn spare_bytes(&self) -> Option<u64> {
        self.inner.spare_bytes()
    }

    fn has_room(&self) -> bool {
        self.inner.has_room()
    }
}

fn unless_broken<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Broken(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// Locks the directory itself, which needs no room on the disk and leaves nothing behind.
fn lock(directory: &Path) -> Result<File, Error> {
    let file = File::open(directory).map_err(Error::file(directory))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            let owner = Identity::load(directory)
                .ok()
                .and_then(|(identity, _)| identity?.seat())
                .map(|seat| format!(" as {}", seat.title()));
            Err(Error::Refused(format!(
                "{} is locked: another server is running on it{}",
                directory.display(),
                owner.unwrap_or_default()
            )))
        }
        Err(TryLockError::Error(error)) => Err(Error::file(directory)(error)),
    }
}

fn too_new(path: &Path, format: u32) -> String {
    let path = path.display();
    format!(
        "{path} has format {format}, and this release reads up to {FORMAT}; use a later release"
    )
}
