//! Moves money between accounts from several tasks at once, and audits the total meanwhile.
//!
//! It starts a cluster of its own: `cargo run -p quorate-client --example bank`.

use std::error::Error;
use std::time::Duration;

use quorate_client::{Client, ColumnType, Guarantee, RelationSpec, Table};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

const ACCOUNTS: i64 = 10;
const OPENING_BALANCE: i64 = 100;

#[derive(Serialize, Deserialize)]
struct Account {
    id: i64,
    balance: i64,
}

/// Says whether the payer could afford it. If another transfer gets in between, it is tried again.
async fn transfer(
    accounts: &Table<Account>,
    from: i64,
    to: i64,
    amount: i64,
) -> quorate_client::Result<bool> {
    let update = accounts.update([from, to], |rows| match rows {
        [Some(payer), Some(payee)] if payer.balance >= amount => {
            payer.balance -= amount;
            payee.balance += amount;
            true
        }
        _ => false,
    });
    update.timeout(Duration::from_secs(30)).await
}

async fn teller(accounts: Table<Account>) -> quorate_client::Result<u32> {
    let mut paid = 0;
    for _ in 0..50 {
        let from = fastrand::i64(0..ACCOUNTS);
        let to = (from + fastrand::i64(1..ACCOUNTS)) % ACCOUNTS;
        paid += u32::from(transfer(&accounts, from, to, fastrand::i64(1..=60)).await?);
    }
    Ok(paid)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let cluster = quorate::DevCluster::start_temporary().await?;
    let client = Client::connect(cluster.endpoints()).await?;
    let spec = RelationSpec::new("accounts")
        .key("id", ColumnType::Int)
        .value("balance", ColumnType::Int)
        .guarantee(Guarantee::Serializable);
    client.create_relation(&spec).await?;
    let accounts = client.table::<Account>("accounts");
    let opened: Vec<_> = (0..ACCOUNTS).map(|id| Account { id, balance: OPENING_BALANCE }).collect();
    accounts.put_all(&opened).await?;

    let mut tellers: JoinSet<_> = (0..4).map(|_| teller(accounts.clone())).collect();
    let (mut paid, mut audits) = (0, 0);
    while !tellers.is_empty() {
        // A read is one snapshot, so it never sees half a transfer.
        let total: i64 = accounts.read().rows().into_vec().await?.iter().map(|a| a.balance).sum();
        assert_eq!(total, ACCOUNTS * OPENING_BALANCE);
        audits += 1;
        if let Some(done) = tellers.try_join_next() {
            paid += done??;
        }
    }
    println!(
        "{paid} transfers, and {audits} audits that each found {}",
        ACCOUNTS * OPENING_BALANCE
    );
    Ok(())
}
