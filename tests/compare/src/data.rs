//! Keys of 24 bytes and values of 100, which a reader can check.

use std::sync::LazyLock;

pub const KEYS: u64 = 100_000;
const FILLER_BYTES: usize = 72;

/// Random letters, so that values compress no better than real ones.
static POOL: LazyLock<String> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    (0..(1 << 16) + FILLER_BYTES).map(|_| random.alphanumeric()).collect()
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

/// The key, a version, and filler that follows from the version.
pub fn value(key: &str, version: u16) -> String {
    let mut value = String::with_capacity(100);
    value.push_str(key);
    push_hex(&mut value, version.into(), 4);
    value + &POOL[version.into()..][..FILLER_BYTES]
}

/// Panics unless `value` is one that was written for `key`.
pub fn check(key: &str, value: Option<&[u8]>) {
    let version = value
        .and_then(|value| u16::from_str_radix(str::from_utf8(value.get(24..28)?).ok()?, 16).ok());
    let expected = version.map(|version| self::value(key, version));
    assert!(
        expected.is_some_and(|expected| Some(expected.as_bytes()) == value),
        "{key} has the value {value:?}"
    );
}
