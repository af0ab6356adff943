//! gzip and zstd.

use std::io::{self, Read, Write};

use super::*;
use crate::failure::Exit;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

type Compress = fn(&[u8]) -> Vec<u8>;
const CODECS: [Compress; 2] = [gzip, zstd];

#[test]
fn a_compressed_file_gives_the_same_rows_in_any_number_of_parts() {
    let (head, tail) = CLEAN.as_bytes().split_at(19);
    for compress in CODECS {
        assert_eq!(read(compress(CLEAN.as_bytes())).unwrap(), clean_rows());
        assert_eq!(read(compress(&encode(WINDOWS_1252, CLEAN))).unwrap(), clean_rows());
        assert_eq!(read([head, b"", tail].map(compress).concat()).unwrap(), clean_rows());
    }
    let skippable_frame = b"\x50\x2a\x4d\x18\x04\0\0\0size";
    assert_eq!(read([skippable_frame, &*zstd(CLEAN.as_bytes())].concat()).unwrap(), clean_rows());
}

#[test]
fn a_file_that_is_cut_within_a_part_is_refused() {
    for compress in CODECS {
        let first = compress(CLEAN.as_bytes());
        let file = [&*first, &compress(b"4,d,1\n")].concat();
        for length in (4..file.len()).filter(|&length| length != first.len()) {
            let failure = read(&file[..length]).unwrap_err();
            assert_eq!(failure.exit, Exit::BadInput);
            assert!(failure.message.contains("truncated"), "{length}: {}", failure.message);
        }
    }
}

#[test]
fn a_flipped_bit_never_gives_other_rows() {
    for compress in CODECS {
        let sound = compress(CLEAN.as_bytes());
        for bit in 0..sound.len() * 8 {
            let mut file = sound.clone();
            file[bit / 8] ^= 1 << (bit % 8);
            assert!(read(file).ok().is_none_or(|rows| rows == clean_rows()), "{bit}");
        }
        assert_refused([&*sound, b"4,appended as text,1\n"].concat(), &["corrupt"]);
    }
}

/// Repeats its bytes for ever, as a file too large for any memory would.
struct Endless(Cursor<Vec<u8>>);

impl Read for Endless {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.set_position(self.0.position() % self.0.get_ref().len() as u64);
        self.0.read(buffer)
    }
}

#[test]
fn a_row_that_inflates_without_end_is_refused() {
    let line = "x".repeat(1023) + "\n";
    let cases = [("id,name\n1,", "x"), ("id,name\n1,\"", &line), ("[{\"id\":1,\"name\":\"", "x")];
    for (compress, (start, filler)) in CODECS.into_iter().cycle().zip(cases) {
        let filler = compress(filler.repeat((1 << 20) / filler.len()).as_bytes());
        let file = Cursor::new(compress(start.as_bytes())).chain(Endless(Cursor::new(filler)));
        let (text, columns) = (Text::new("file", Box::new(file), None).unwrap(), columns());
        let relation = ("r", &columns[..1], &columns[1..]);
        let read = RowReader::new(text, &Dialect::default(), relation, Part::Whole)
            .and_then(|mut reader| reader.next_record().map(drop));
        let message = read.unwrap_err().message;
        assert!(message.contains("16 MiB"), "{message}");
    }
    let large = format!("id,name\n1,{}\n", "x".repeat((1 << 20) + 1));
    assert_refused(gzip(large.as_bytes()), &["line 2", "1 MiB"]);
}

#[test]
fn other_archives_are_named() {
    assert_refused(gzip(&[&[0; 257][..], b"ustar\0"].concat()), &["tar archive"]);
    assert_refused(gzip(&gzip(CLEAN.as_bytes())), &["compressed twice"]);
    assert_refused(b"BZh91AY&SY", &["bzcat"]);
    assert_refused(b"\xfd7zXZ\0", &["xzcat"]);
}
