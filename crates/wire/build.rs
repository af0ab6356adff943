//! Compiles the proto files with protox, so that the build needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;

const PUBLIC: [&str; 4] = [
    "quorate/v1/store.proto",
    "quorate/v1/catalog.proto",
    "quorate/v1/admin.proto",
    "quorate/v1/tokens.proto",
];
const PEER: &str = "quorate/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    for (name, files) in [("public", &PUBLIC[..]), ("peer", &[PEER])] {
        let descriptors = protox::compile(files, ["proto"])?;
        std::fs::write(
            out.join(format!("{name}.bin")),
            prost::Message::encode_to_vec(&descriptors),
        )?;
        tonic_prost_build::configure()
            .bytes(".quorate.peer.v1")
            .extern_path(".quorate.v1.WatchResponse", "crate::v1::WatchResponse")
            .compile_fds(descriptors)?;
    }
    Ok(())
}
