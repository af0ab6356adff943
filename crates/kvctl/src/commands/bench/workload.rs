//! What a benchmark asks for: the YCSB mixes, and which keys they choose.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use quorate_client::{Client, Error, Guarantee, Relation, Value, column};
use xxhash_rust::xxh3::xxh3_64;

const ZIPF_THETA: f64 = 0.99;
const LONGEST_SCAN_ROWS: u32 = 100;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Mix {
    /// Half reads, half updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Only reads
    C,
    /// 95% reads of recent rows, 5% inserts
    D,
    /// 95% scans of up to 100 rows, 5% inserts
    E,
    /// Half reads, half read-modify-writes, which are atomic only on a serializable relation
    F,
    /// Only updates
    Write,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Distribution {
    Zipfian,
    Uniform,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Read,
    Scan,
    Update,
    Insert,
    ReadModifyWrite,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Scan => "scan",
            Self::Update => "update",
            Self::Insert => "insert",
            Self::ReadModifyWrite => "read_modify_write",
        }
    }
}

impl Mix {
    pub fn pick(self, rng: &mut Rng) -> Kind {
        let (percent, usual, other) = match self {
            Self::A => (50, Kind::Read, Kind::Update),
            Self::B => (95, Kind::Read, Kind::Update),
            Self::C => (100, Kind::Read, Kind::Update),
            Self::D => (95, Kind::Read, Kind::Insert),
            Self::E => (95, Kind::Scan, Kind::Insert),
            Self::F => (50, Kind::Read, Kind::ReadModifyWrite),
            Self::Write => (0, Kind::Read, Kind::Update),
        };
        if rng.u32(..100) < percent { usual } else { other }
    }
}

/// Ranks from zero, where rank r comes up in proportion to 1 / (r + 1)^θ. It is the approximation
/// of Gray et al. that YCSB uses.
struct Zipf {
    ranks: f64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipf {
    fn new(ranks: u64) -> Self {
        let zeta_of = |n: u64| (1..=n).map(|rank| (rank as f64).powf(-ZIPF_THETA)).sum::<f64>();
        let (zeta, zeta_of_two, ranks) = (zeta_of(ranks), zeta_of(2), ranks as f64);
        let eta = (1.0 - (2.0 / ranks).powf(1.0 - ZIPF_THETA)) / (1.0 - zeta_of_two / zeta);
        Self { ranks, zeta, zeta_of_two, eta }
    }

    fn pick(&self, rng: &mut Rng) -> u64 {
        let u = rng.f64();
        if u * self.zeta < self.zeta_of_two {
            return u64::from(u * self.zeta >= 1.0);
        }
        let rank = self.ranks * (self.eta * u - self.eta + 1.0).powf(1.0 / (1.0 - ZIPF_THETA));
        rank.min(self.ranks - 1.0) as u64
    }
}

pub struct Workload {
    client: Client,
    relation: Relation,
    pub mix: Mix,
    zipf: Option<Zipf>,
    loaded: u64,
    inserted: AtomicU64,
    value_bytes: usize,
}

/// 24 bytes, hashed so that popular rows are not neighbours.
pub fn key(row: u64) -> String {
    format!("user{:020}", xxh3_64(&row.to_le_bytes()))
}

pub fn value(rng: &mut Rng, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    rng.fill(&mut value);
    value
}

impl Workload {
    pub fn new(client: &Client, relation: &Relation, args: &super::Args) -> Self {
        Self {
            client: client.clone(),
            relation: relation.clone(),
            mix: args.workload,
            zipf: (args.distribution == Distribution::Zipfian).then(|| Zipf::new(args.records)),
            loaded: args.records,
            inserted: AtomicU64::new(args.records),
            value_bytes: args.value_bytes as usize,
        }
    }

    fn choose(&self, rng: &mut Rng) -> u64 {
        let rank = match &self.zipf {
            Some(zipf) => zipf.pick(rng),
            None => rng.u64(..self.loaded),
        };
        if self.mix == Mix::D { self.inserted.load(Relaxed) - 1 - rank } else { rank }
    }

    pub async fn perform(&self, kind: Kind, rng: &mut Rng) -> Result<(), Error> {
        let (client, name) = (&self.client, &self.relation.name);
        let row = if kind == Kind::Insert {
            self.inserted.fetch_add(1, Relaxed)
        } else {
            self.choose(rng)
        };
        let key = key(row);
        match kind {
            Kind::Read => client.get(name, key).await.map(drop),
            Kind::Scan => {
                let from = client.read(name).matching(column("key").ge(key));
                from.limit(rng.u32(1..=LONGEST_SCAN_ROWS).into()).page().await.map(drop)
            }
            Kind::Update | Kind::Insert => {
                client.put(name, key, value(rng, self.value_bytes)).await.map(drop)
            }
            Kind::ReadModifyWrite if self.relation.guarantee == Guarantee::Serializable => {
                let new = vec![Value::from(value(rng, self.value_bytes))];
                client.update(name, [key], |rows| rows[0] = Some(new.clone())).await
            }
            Kind::ReadModifyWrite => {
                client.get(name, &key).await?;
                client.put(name, key, value(rng, self.value_bytes)).await.map(drop)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipfian_ranks_are_in_range_and_as_skewed_as_theory_says() {
        let mut rng = Rng::with_seed(1);
        for ranks in [1, 2, 3, 1000] {
            let zipf = Zipf::new(ranks);
            let picks: Vec<u64> = (0..20_000).map(|_| zipf.pick(&mut rng)).collect();
            assert!(picks.iter().all(|&rank| rank < ranks));
            let share = picks.iter().filter(|&&rank| rank == 0).count() as f64 / 20_000.0;
            assert!((share - 1.0 / zipf.zeta).abs() < 0.02, "{ranks} ranks: {share}");
        }
    }
}
