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

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use quorate_model::{Layout, ServerId};
use quorate_storage::engine::{FileDisk, Opened, create_private};
use quorate_storage::{Disk, StoreError};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::checked_file::{Contents, FORMAT, overwrite, read, write};
use crate::config::Config;
use crate::formation::{ClusterId, FormationRecord};

const IDENTITY: &str = "identity.json";
const IDENTITY_COPY: &str = "identity.copy";
const OWNERS: [&str; 2] = ["owner.json", "db/owner.json"];

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    #[serde(alias = "dc")]
    server: String,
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
    server: String,
    layout: Layout,
    /// The ledger, and then the nodes.
    stores: Vec<Store>,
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
    /// Refuses what belongs to someone else. A node's disk that fails is left for the node to report.
    pub fn claim(path: &Path, config: &Config, server: ServerId) -> Result<(Self, Found), Error> {
        let (layout, name) = (&config.layout, config.layout.name(server));
        create_private(path).map_err(|error| {
            Error::Refused(format!("{} can't be the data directory: {error}", path.display()))
        })?;
        let own_lock = lock(path)?;
        let (identity, stale) = Identity::load(path)?;
        identity.iter().try_for_each(|identity| identity.check(path, name, layout))?;
        let membership = identity.map(|identity| identity.membership);
        let listed = &config.sites[server.index()].node_directories;
        let nodes = layout.nodes(server).map(|node| {
            let within = || path.join(format!("node-{}", node.index + 1));
            (
                listed.get(usize::from(node.index)).cloned().unwrap_or_else(within),
                layout.node_name(node),
            )
        });
        let mut data_of = membership.as_ref().and_then(FormationRecord::cluster);
        let mut stores: Vec<Store> = Vec::new();
        for (path, name) in
            [(path.join("ledger"), format!("{name}/ledger"))].into_iter().chain(nodes)
        {
            if stores.iter().any(|store| store.path == path) {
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
            stores.push(Store { path, name, lock });
        }
        let directory = Self {
            path: path.into(),
            server: name.to_owned(),
            layout: layout.clone(),
            stores,
            stale,
            _lock: own_lock,
        };
        Ok((directory, Found { membership, data_of }))
    }

    pub fn node_paths(&self) -> Vec<PathBuf> {
        self.stores.iter().skip(1).map(|store| store.path.clone()).collect()
    }

    fn identity(&self, membership: &FormationRecord) -> Identity {
        let (server, layout) = (self.server.clone(), self.layout.clone());
        Identity { format: FORMAT, server, layout, membership: membership.clone() }
    }

    pub fn record(&self, membership: &FormationRecord) -> Result<(), Error> {
        let identity = self.identity(membership);
        let paths = [IDENTITY_COPY, IDENTITY].map(|name| self.path.join(name));
        paths.iter().try_for_each(|path| write(path, &identity).map_err(Error::file(path)))
    }

    /// It comes before any store is opened, so that an earlier release refuses what is then written.
    pub fn upgrade(&self, membership: &FormationRecord) -> Result<(), Error> {
        if !self.stale || self.record(membership).is_ok() {
            return Ok(());
        }
        // A full disk must not stop the start, since it takes a start to make room.
        let path = self.path.join(IDENTITY);
        overwrite(&path, &self.identity(membership)).map_err(Error::file(&path))
    }

    /// The ledger's disk and then each node's, with their names. `memory_bytes` is given each position.
    pub fn disks(
        &mut self,
        cluster: ClusterId,
        open_files: usize,
        memory_bytes: impl Fn(usize) -> usize,
    ) -> Vec<(String, Box<dyn Disk>)> {
        let disk = |(index, Store { path, name, lock })| {
            let inner =
                FileDisk::new(path.clone(), memory_bytes(index)).with_open_files(open_files);
            let inner = if index == 0 { inner.for_ledger() } else { inner };
            let owner = Owner { format: FORMAT, cluster, name };
            (
                owner.name.clone(),
                Box::new(OwnedDisk { path, owner, lock: Mutex::new(lock), inner }) as Box<dyn Disk>,
            )
        };
        std::mem::take(&mut self.stores).into_iter().enumerate().map(disk).collect()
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

    fn title(&self) -> String {
        let own = self.layout.specs().find(|spec| spec.name == self.server);
        own.map_or_else(|| self.server.clone(), |spec| spec.title())
    }

    fn check(&self, path: &Path, server: &str, layout: &Layout) -> Result<(), Error> {
        let path = path.display();
        if self.server != server {
            return Err(Error::Refused(format!(
                "{path} belongs to {}, and this is {server}; check --server, --dc and --data",
                self.title()
            )));
        }
        self.layout.difference(layout).map_or(Ok(()), |difference| {
            Err(Error::Refused(format!(
                "the cluster file does not match the layout that {path} was made with: {difference}\n  \
                 a layout can't change yet: put the file back, or restore a backup into a new cluster"
            )))
        })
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
                .and_then(|(identity, _)| identity)
                .map(|identity| format!(" as {}", identity.title()));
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
