//! The secrets of tokens. Each is shown once, and only its hash is kept.

use sha2::{Digest, Sha256};

use crate::random;

/// Lets a scanner find one that has leaked.
pub const PREFIX: &str = "quorate_";

pub fn generate() -> String {
    format!("{PREFIX}{:016x}{:016x}{:016x}{:016x}", random(), random(), random(), random())
}

/// A secret is too random to be guessed, so its hash needs no salt and need not be slow.
pub fn sha256(secret: &str) -> String {
    Sha256::digest(secret).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The hash of the secret in an `authorization` header.
pub fn of_bearer(headers: &axum::http::HeaderMap) -> Option<String> {
    let (scheme, secret) = headers.get("authorization")?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| sha256(secret.trim()))
}
