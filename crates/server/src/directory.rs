//! A data centre's directories. Each has a format version, an owner and a lock.
//!
//! | Path | What |
//! |---|---|
//! | `identity.json` | the data centre, its layout and its cluster |
//! | `ledger/` | its own store |
//! | `node-N/` | a node, unless the cluster file puts it elsewhere |
//!
//! The ledger and each node have an `owner.json`, so that no disk is ever taken for another.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use quorate_model::{DcId, Layout};
use quorate_storage::engine::{FileDisk, Opened};
use quorate_storage::{Disk, StoreError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::config::Config;
use crate::formation::{ClusterId, Membership};

/// The version of everything that is stored, from these files down to a record's bytes.
const FORMAT: u32 = 1;
const IDENTITY: &str = "identity.json";
const OWNER: &str = "owner.json";

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    dc: String,
    layout: Layout,
    membership: Membership,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Owner {
    format: u32,
    cluster: ClusterId,
    /// Such as `eu/2` or `eu/ledger`.
    name: String,
}

/// The locked directories of one data centre.
pub struct Directory {
    path: PathBuf,
    dc: String,
    layout: Layout,
    /// The ledger, and then the nodes.
    stores: Vec<Store>,
    _lock: File,
}

struct Store {
    path: PathBuf,
    name: String,
    lock: Option<File>,
}

/// What the directories say of the cluster.
pub struct Found {
    pub membership: Option<Membership>,
    /// The cluster whose data a store holds.
    pub data_of: Option<ClusterId>,
}

impl Directory {
    /// Refuses what belongs to someone else. A node's disk that fails is left for the node to report.
    pub fn claim(path: &Path, config: &Config, dc: DcId) -> Result<(Self, Found), Error> {
        let (layout, name) = (&config.layout, config.layout.name(dc));
        fs::create_dir_all(path).map_err(|error| {
            Error::Refused(format!("{} can't be the data directory: {error}", path.display()))
        })?;
        let own_lock = lock(path)?;
        let identity: Option<Identity> = read(&path.join(IDENTITY))?;
        identity.iter().try_for_each(|identity| identity.check(path, name, layout))?;
        let membership = identity.map(|identity| identity.membership);
        let listed = &config.sites[dc.index()].node_directories;
        let nodes = layout.nodes(dc).map(|node| {
            let within = || path.join(format!("node-{}", node.index + 1));
            (
                listed.get(usize::from(node.index)).cloned().unwrap_or_else(within),
                layout.node_name(node),
            )
        });
        let mut data_of = membership.as_ref().and_then(Membership::cluster);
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
            if let Some(owner) = unless_broken(read::<Owner>(&path.join(OWNER)))?.flatten() {
                owner
                    .check(&path, *data_of.get_or_insert(owner.cluster), &name)
                    .map_err(Error::Refused)?;
            }
            stores.push(Store { path, name, lock });
        }
        let directory = Self {
            path: path.into(),
            dc: name.to_owned(),
            layout: layout.clone(),
            stores,
            _lock: own_lock,
        };
        Ok((directory, Found { membership, data_of }))
    }

    pub fn node_paths(&self) -> Vec<PathBuf> {
        self.stores.iter().skip(1).map(|store| store.path.clone()).collect()
    }

    pub fn record(&self, membership: &Membership) -> Result<(), Error> {
        let identity = Identity {
            format: FORMAT,
            dc: self.dc.clone(),
            layout: self.layout.clone(),
            membership: membership.clone(),
        };
        let path = self.path.join(IDENTITY);
        write(&path, &identity).map_err(Error::file(&path))
    }

    /// The ledger's disk and then each node's, with their names. `memory_bytes` is given each position.
    pub fn disks(
        &mut self,
        cluster: ClusterId,
        memory_bytes: impl Fn(usize) -> usize,
    ) -> Vec<(String, Box<dyn Disk>)> {
        let disk = |(index, Store { path, name, lock })| {
            let inner = FileDisk::new(path.clone(), memory_bytes(index));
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
    fn check(&self, path: &Path, dc: &str, layout: &Layout) -> Result<(), Error> {
        let path = path.display();
        if self.dc != dc {
            return Err(Error::Refused(format!(
                "{path} belongs to data centre {}, and this is {dc}; check --dc and --data",
                self.dc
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
        fs::create_dir_all(&self.path)?;
        let mut held = self.lock.lock();
        held.take();
        *held = Some(lock(&self.path).map_err(|error| StoreError::Failed(error.to_string()))?);
        let file = self.path.join(OWNER);
        match read::<Owner>(&file) {
            Ok(Some(owner)) => owner
                .check(&self.path, self.owner.cluster, &self.owner.name)
                .map_err(StoreError::Failed)?,
            Err(Error::Refused(why)) => return Err(StoreError::Failed(why)),
            Err(Error::Broken(why)) if fs::read(&file).is_err() => {
                return Err(StoreError::Failed(why));
            }
            _ if self.path.join("db").exists() => {
                return Err(StoreError::Damaged(format!("{OWNER} is missing or garbled")));
            }
            _ => {
                write(&file, &self.owner)?;
                self.path
                    .parent()
                    .filter(|parent| parent.is_dir())
                    .map_or(Ok(()), |parent| File::open(parent)?.sync_all())?;
            }
        }
        self.inner.open()
    }

    fn set_aside(&self) -> Result<(), StoreError> {
        self.inner.set_aside()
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
            let owner = read::<Identity>(&directory.join(IDENTITY))
                .ok()
                .flatten()
                .map(|identity| format!(" as data centre {}", identity.dc));
            Err(Error::Refused(format!(
                "{} is locked: another server is running on it{}",
                directory.display(),
                owner.unwrap_or_default()
            )))
        }
        Err(TryLockError::Error(error)) => Err(Error::file(directory)(error)),
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(Error::file(path))?,
    };
    let garbled = |error| {
        Error::Broken(format!(
            "{} is garbled ({error}); move it away, and the data centre rebuilds from its peers",
            path.display()
        ))
    };
    match serde_json::from_slice::<Versioned>(&bytes).map_err(garbled)?.format {
        FORMAT => serde_json::from_slice(&bytes).map(Some).map_err(garbled),
        format => Err(Error::Refused(format!(
            "{} has format {format}, and this release reads format {FORMAT}; use a later release",
            path.display()
        ))),
    }
}

/// Replaces a file, durably and all at once.
fn write(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let staging = path.with_extension("new");
    let mut file = File::create(&staging)?;
    file.write_all(&serde_json::to_vec(value)?)?;
    file.sync_all()?;
    fs::rename(&staging, path)?;
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}
