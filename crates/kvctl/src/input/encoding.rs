//! Telling a file's encoding from its bytes.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::compression;

/// With fewer bytes beyond ASCII than this, code pages are too easily confused.
const AMPLE_EVIDENCE_BYTES: usize = 400;

const NOT_TEXT: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a spreadsheet or a ZIP archive; save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\xfd7zXZ\0", "compressed with xz; pipe it through xzcat, and give - as the file"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; pipe it through lz4cat, and give - as the file"),
    (b"PAR1\x15", "a Parquet file; convert it to CSV or JSON Lines"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
    (crate::archive::MAGIC, "a backup; use `kvctl restore`"),
];

pub fn by_label(label: &str) -> Result<&'static Encoding, String> {
    let label = label.to_ascii_lowercase();
    let known_as = match label.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        other => other,
    };
    Encoding::for_label_no_replacement(known_as.as_bytes())
        .ok_or_else(|| "try utf-8, utf-16le, windows-1252, shift_jis, gbk or the like".to_owned())
}

/// What the file is, if its start, once decompressed, shows that it is not text that we can read.
pub fn not_text(start: &[u8]) -> Option<&'static str> {
    let has = |at: usize, magic: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(magic));
    if compression::is_compressed(start) {
        return Some("compressed twice; decompress it once");
    }
    if has(0, b"BZh") && has(4, b"1AY&SY") {
        return Some("compressed with bzip2; pipe it through bzcat, and give - as the file");
    }
    if has(257, b"ustar\0") || has(257, b"ustar  \0") {
        return Some("a tar archive; unpack it, and give the file that is in it");
    }
    NOT_TEXT.into_iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, what)| what)
}

/// UTF-16 without a byte-order mark: a header or a JSON name is mostly ASCII, so every other
/// byte of it is zero.
pub fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let units = &start.as_chunks::<2>().0[..(start.len() / 2).min(16)];
    let mostly = |test: fn(&&[u8; 2]) -> bool| units.iter().filter(test).count() * 2 > units.len();
    if mostly(|unit| unit[0] != 0 && unit[1] == 0) {
        return Some(UTF_16LE);
    }
    mostly(|unit| unit[0] == 0 && unit[1] != 0).then_some(UTF_16BE)
}

pub enum Guess {
    Sure(&'static Encoding),
    Unsure(&'static Encoding),
}

/// The encoding of a sample that is not all ASCII. Unless it is `whole`, it may end inside a character.
pub fn guess(sample: &[u8], whole: bool) -> Guess {
    let (mut valid, mut invalid) = (0, 0);
    for chunk in sample.utf8_chunks() {
        valid += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        invalid += usize::from(!chunk.invalid().is_empty());
    }
    let is_cut = |error: std::str::Utf8Error| !whole && error.error_len().is_none();
    // A few stray bytes in UTF-8 make bad rows, and don't make it another encoding.
    if valid >= invalid || std::str::from_utf8(sample).is_err_and(is_cut) {
        return Guess::Sure(UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, whole);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    let evidence = sample.iter().filter(|byte| !byte.is_ascii()).count();
    let sure = match encoding {
        _ if encoding == WINDOWS_1252 => valid == 0 && reads_as_western(sample),
        _ => evidence >= AMPLE_EVIDENCE_BYTES,
    };
    if sure { Guess::Sure(encoding) } else { Guess::Unsure(encoding) }
}

/// The detector falls back on windows-1252. Text in another code page then shows signs, such as
/// `³`, inside its words.
fn reads_as_western(sample: &[u8]) -> bool {
    let text: Vec<char> = WINDOWS_1252.decode_without_bom_handling(sample).0.chars().collect();
    let is_odd = |c: char| !c.is_ascii() && !c.is_alphabetic() && !"’´–—·…\u{a0}\u{ad}".contains(c);
    !text.windows(3).any(|w| w[0].is_alphabetic() && is_odd(w[1]) && w[2].is_alphabetic())
}
