//! The ids that let a request run at most once.

use std::time::SystemTime;

use crate::row::to_micros;

/// A fresh request id: a version 7 UUID, which carries its creation time.
///
/// The client makes its own. Make one yourself to record it before a transaction is sent, so that
/// a process that restarts can send it again safely.
pub fn new_request_id() -> String {
    let mut random = [0; 16];
    if getrandom::fill(&mut random).is_err() {
        fastrand::fill(&mut random);
    }
    let random = u128::from_le_bytes(random);
    let millis = to_micros(SystemTime::now()) / 1000;
    format!(
        "{:08x}-{:04x}-7{:03x}-{:04x}-{:012x}",
        (millis >> 16) as u32,
        millis as u16,
        (random >> 64) & 0xfff,
        (random >> 48) & 0x3fff | 0x8000,
        random & 0xffff_ffff_ffff
    )
}
