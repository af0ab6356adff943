//! A user's program. `tests/install/run` builds it outside the workspace, against the packaged SDK.

use quorate_client::{Client, Policy, Result};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let client = Client::connect(std::env::args().skip(1)).await?;
    client.put("kv", "from", "outside").policy(Policy::ALL).await?;
    let row = client.get("kv", "greeting").await?.expect("kvctl has written it");
    assert_eq!(row.value[0].as_str(), Some("hello"));
    Ok(())
}
