//! Keys of 24 bytes and values of 100, which a reader can check.

use std::sync::LazyLock;

pub const KEYS: u64 = 100_000;
pub const ROW_BYTES: u64 = 124;
const FILLER_BYTES: usize = 96;
const POOL_BYTES: usize = 1 << 20;

/// Random letters. Values are taken from all over it, so that they don't compress.
static POOL: LazyLock<String> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..POOL_BYTES).map(|_| random.alphanumeric()).collect()
});

/// Formatting machinery would be a visible part of the client's time.
fn push_hex(text: &mut String, number: u64, digits: u32) {
    text.extend(
        (0..digits)
            .rev()
            .map(|digit| char::from(b"0123456789abcdef"[(number >> (4 * digit)) as usize & 15])),
    );
}

/// Consecutive numbers give keys that are far apart.
pub fn key(number: u64) -> String {
    let mut key = String::with_capacity(24);
    key.push_str("user/id/");
    push_hex(&mut key, number.wrapping_mul(0x9e37_79b9_7f4a_7c15), 16);
    key
}

/// Text that follows from a key and a version.
pub fn filler(key: &str, version: u16, bytes: usize) -> &'static str {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = key.bytes().fold(version.into(), mix);
    &POOL[(hash >> 8) as usize % (POOL_BYTES - bytes)..][..bytes]
}

/// A version, and its filler.
pub fn value(key: &str, version: u16) -> String {
    let mut value = String::with_capacity(100);
    push_hex(&mut value, version.into(), 4);
    value + filler(key, version, FILLER_BYTES)
}

/// Panics unless `value` is one that was written for `key`.
pub fn check(key: &str, value: Option<&[u8]>) {
    let is_right = |value: &[u8]| {
        let (version, rest) = value.split_at_checked(4)?;
        let version = u16::from_str_radix(str::from_utf8(version).ok()?, 16).ok()?;
        Some(rest == filler(key, version, FILLER_BYTES).as_bytes())
    };
    assert!(value.and_then(is_right) == Some(true), "{key} has the value {value:?}");
}
