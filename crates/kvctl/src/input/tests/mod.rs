//! Files as people really save them.

mod arrays;
mod compressed;
mod inference;
mod nulls;

use std::io::Cursor;

use encoding_rs::{Encoding, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use quorate_client::{Column, Value};

use super::{Decimal, Dialect, Part, RowReader, Text, infer};
use crate::arguments;
use crate::failure::Result;
use crate::output::{csv, json};

const CLEAN: &str = "id,name,score\n1,Zoë Müller,9.5\n2,\"Bob, Jr\",1234.25\n3,,\n";

fn columns() -> [Column; 3] {
    ["id:int", "name:string", "score:float"].map(|text| text.parse().unwrap())
}

fn text(bytes: impl AsRef<[u8]>, dialect: &Dialect) -> Result<Text> {
    Text::new("file", Box::new(Cursor::new(bytes.as_ref().to_vec())), dialect.encoding)
}

fn reader(bytes: impl AsRef<[u8]>, dialect: &Dialect) -> Result<RowReader> {
    let columns = columns();
    RowReader::new(text(bytes, dialect)?, dialect, ("r", &columns[..1], &columns[1..]), Part::Whole)
}

fn read_with(bytes: impl AsRef<[u8]>, dialect: &Dialect) -> Result<Vec<Vec<Value>>> {
    let mut reader = reader(bytes, dialect)?;
    let mut rows = Vec::new();
    while let Some(record) = reader.next_record()? {
        let row = record.row?;
        rows.push([row.key, row.value.unwrap_or_default()].concat());
    }
    Ok(rows)
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Vec<Value>>> {
    read_with(bytes, &Dialect::default())
}

fn row(id: i64, name: impl Into<Value>, score: impl Into<Value>) -> Vec<Value> {
    vec![id.into(), name.into(), score.into()]
}

fn clean_rows() -> Vec<Vec<Value>> {
    vec![row(1, "Zoë Müller", 9.5), row(2, "Bob, Jr", 1234.25), row(3, Value::Null, Value::Null)]
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, words: &[&str]) {
    let message = read(bytes).unwrap_err().message;
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

fn encode(encoding: &'static Encoding, text: &str) -> Vec<u8> {
    encoding.encode(text).0.into_owned()
}

#[test]
fn every_encoding_and_line_end_gives_the_same_rows() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let files: [Vec<u8>; 9] = [
        CLEAN.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encode(WINDOWS_1252, CLEAN),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.trim_end().into(),
    ];
    for file in files {
        assert_eq!(read(&file).unwrap(), clean_rows(), "{file:?}");
    }
}

#[test]
fn every_dialect_gives_the_same_rows() {
    let files = [
        "id;name;score\n1;Zoë Müller;9,5\n2;Bob, Jr;1.234,25\n3;;\n;;\n",
        "sep=;\nid;name;score\n1;Zoë Müller;9,5\n2;Bob, Jr;1\u{a0}234,25\n3;;\n",
        "id\tname\tscore\t\n1\tZoë Müller\t9.5\t\n2\tBob, Jr\t1,234.25\t\n3\t\t\t\n",
        "Scores\nid,17\n\n SCORE ,Name,ID \n9.5,Zoë Müller,1.0\n  \n1.23425e3,\"Bob, Jr\",2\n\"\",,3\n",
        "id, name, score\n1, Zoë Müller, 9.5\n2, \"Bob, Jr\", 1234.25\n3, , \n",
        "{\"name\":\"Zo\\u00eb Müller\",\"id\":1,\"score\":9.5}\n\n{\"ID\":2,\"name\":\"Bob, Jr\",\"score\":1234.25}\n{\"id\":3}",
    ];
    for file in files {
        assert_eq!(read(file).unwrap(), clean_rows(), "{file}");
    }
}

#[test]
fn a_code_page_is_guessed_only_on_ample_evidence() {
    for (encoding, name) in
        [(WINDOWS_1251, "Москва"), (WINDOWS_1250, "Michał Łęcki"), (SHIFT_JIS, "東京タワー")]
    {
        let line = format!("1,{name},1\n");
        let short = encode(encoding, &format!("id,name,score\n{line}"));
        assert_refused(&short, &["not UTF-8", "line 2", "--encoding"]);
        let told = Dialect { encoding: Some(encoding), ..Dialect::default() };
        assert_eq!(read_with(&short, &told).unwrap(), [row(1, name, 1.0)]);
        let long = encode(encoding, &format!("id,name,score\n{}", line.repeat(200)));
        assert_eq!(read(long).unwrap()[199], row(1, name, 1.0));
    }
}

#[test]
fn text_that_starts_late_or_straddles_a_chunk_is_decoded() {
    let filler = format!("0,{},\r\n", "x".repeat(1000)).repeat(261);
    for shift in 850..870 {
        let file = format!("id,name,score\r\n0,{},\r\n{filler}", "y".repeat(shift - 850));
        let file = format!("{file}{}1,Zoë Müller,9.5\r\n", "2,é,\r\n".repeat(shift - 850));
        for bytes in [file.clone().into_bytes(), encode(WINDOWS_1252, &file)] {
            assert_eq!(read(bytes).unwrap().pop().unwrap(), clean_rows()[0]);
        }
    }
}

#[test]
fn a_stray_byte_in_utf8_is_a_bad_row() {
    assert_refused([CLEAN.as_bytes(), b"4,Jos\xe9,1\n"].concat(), &["line 5", "--encoding"]);
}

#[test]
fn an_ambiguous_number_is_settled_by_its_neighbours_or_by_a_flag() {
    for file in [
        "id;name;score\n1;a;1,234\n",
        "id;name;score\n1;a;1.234\n",
        "id,name,score\n1,a,\"1,234\"\n",
    ] {
        assert_refused(file, &["line 2", "column score", "--decimal"]);
    }
    let comma = Dialect { decimal: Some(Decimal::Comma), ..Dialect::default() };
    assert_eq!(read_with("id;name;score\n1;a;1.234\n", &comma).unwrap(), [row(1, "a", 1234.0)]);
    assert_eq!(read("id;name;score\n1;a;1,234\n2;b;0,5\n").unwrap()[0], row(1, "a", 1.234));
    assert_eq!(read("id,name,score\n1,a,1.234\n").unwrap(), [row(1, "a", 1.234)]);
    assert_refused("id;name;score\n1;a;0.5\n2;b;0,5\n", &["line 3", "--decimal"]);
    assert_refused("id;name;score\n1;a;1.234\n2;b;0,5\n3;c;0.5\n", &["line 2", "--decimal"]);
    assert_refused("id,name,score\n1.000,a,1\n", &["column id"]);
}

#[test]
fn neither_text_nor_one_odd_cell_turns_fractions_into_thousands() {
    let note = "hosts:\n2,gw,192.168.100.200\nend";
    assert_eq!(
        read(format!("id,name,score\n1,\"{note}\",1.234\n")).unwrap(),
        [row(1, note, 1.234)]
    );
    for odd in ["\"1,5\"", "1.234.567"] {
        assert_refused(format!("id,name,score\n1,a,1.234\n2,b,{odd}\n"), &["line 2", "--decimal"]);
    }
}

#[test]
fn a_reading_that_may_surprise_gets_a_warning() {
    let warnings = |file: &str| {
        let mut reader = reader(file, &Dialect::default()).unwrap();
        while let Some(record) = reader.next_record().unwrap() {
            record.row.unwrap();
        }
        reader.warnings().collect::<String>()
    };
    assert!(warnings("id;name;score\n1;a;1.234\n2;b;0,5\n").contains("\"1.234\" as 1234"));
    assert!(warnings("id\tname\n1\t\"\n2\t\"\n").contains("--no-quotes"));
    assert_eq!(warnings("id;name;score\n1;\"two\nlines\";1,234\n2;b;0,5\n"), "");
}

#[test]
fn without_a_header_the_delimiter_must_be_the_only_one_that_fits() {
    let named = Dialect { columns: vec!["name".into(), "id".into()], ..Dialect::default() };
    let rows = read_with("Smith, J\t1\nJones\t2\n", &named).unwrap();
    assert_eq!(rows[0], row(1, "Smith, J", Value::Null));
    assert!(read_with("Berlin;9,5\n", &named).unwrap_err().message.contains("--delimiter"));
}

#[test]
fn utf8_that_comes_long_after_a_stray_byte_is_not_read_as_a_code_page() {
    let filler = format!("0,{},\n", "x".repeat(1000)).repeat(600);
    let file = [b"id,name,score\n1,Jos\xe9,1\n", filler.as_bytes(), "2,Zoë,2\n".as_bytes()];
    assert_refused(file.concat(), &["line 603", "UTF-8", "--encoding"]);
}

#[test]
fn a_title_that_names_the_key_is_not_taken_for_the_header() {
    assert_eq!(inferred("K\nk;v\nBerlin;3600000\n"), "k:string, v:int");
    assert_eq!(inferred("k,17\n\nk,a,b\n1,2,3\n"), "k:int, a:int, b:int");
    assert_eq!(inferred("k,v\nk,1\nx,2\n"), "k:string, v:int");
}

#[test]
fn a_bad_row_is_named_by_its_line_and_column() {
    assert_refused(
        "id,name,score\n1,\"two\nlines\",1\n2,b,n/a\n",
        &["line 4", "column score", "n/a"],
    );
    assert_refused("id,name,score\n1,Bob, Jr,\n", &["line 2", "4 fields"]);
    assert_refused("id,name,score\n1,Bob\n", &["line 2", "2 fields"]);
    assert_refused("id,name,score\n,Bob,1\n", &["line 2", "column id"]);
    assert_refused("id,name,score\n1,\"Bob,1\n2,Al,2\n", &["line 2", "never closed"]);
    assert_refused("id,name,score\n1,\"Big\" Al,1\n", &["line 2", "--no-quotes"]);
    assert_refused("id,name,score,\n1,a,1,lost\n", &["line 2", "no name"]);
    assert_refused("id,nmae,score\n", &["line 1", "did you mean name?"]);
    assert_refused("id,name,NAME\n", &["line 1", "twice"]);
    assert_refused("1,a,1\n", &["line 1", "--columns"]);
    assert_refused("{\"id\":1,\"id\":2}", &["line 1", "twice"]);
    assert_refused("{\"id\":1}\n{\"id\":\"2\"}", &["line 2", "column id", "text in quotes"]);
    assert_refused("{\"id\":1}\n[{\"id\":1}]", &["line 2", "JSON array"]);
    assert_refused(b"PK\x03\x04", &["save it as CSV"]);
    assert_refused(format!("id,name\n1,{}\n", "x".repeat((1 << 20) + 1)), &["line 2", "1 MiB"]);
}

#[test]
fn flags_settle_what_a_file_leaves_open() {
    let plain = Dialect::default;
    let names = |list: &[&str]| list.iter().map(|&name| name.to_owned()).collect();
    let cases = [
        ("id,name\n1, a \n", plain(), " a "),
        ("id,name\n1, a \n", Dialect { trim: true, ..plain() }, "a"),
        ("id,name\n1,'=a\n", plain(), "=a"),
        ("id,name\n1,'=a\n", Dialect { raw: true, ..plain() }, "'=a"),
        ("id\tname\n1\t\"a\" b\n", Dialect { no_quotes: true, ..plain() }, "\"a\" b"),
        ("id:name\n1:a\n", Dialect { delimiter: Some(':'), ..plain() }, "a"),
        ("a;1\n", Dialect { columns: names(&["name", "id"]), ..plain() }, "a"),
        ("id,x,name\n1,2,a\n", Dialect { skip_columns: names(&["x"]), ..plain() }, "a"),
    ];
    for (file, dialect, name) in cases {
        assert_eq!(read_with(file, &dialect).unwrap(), [row(1, name, Value::Null)], "{file}");
    }
}

#[test]
fn numbers_are_exact_or_refused() {
    for number in ["18446744073709551616", "9223372036854775808", "1.5", "1e3"] {
        assert_refused(format!("id\n{number}\n"), &["column id"]);
        assert_refused(format!("{{\"id\":{number}}}"), &["column id"]);
    }
    for number in ["1e400", "1e-400", "9007199254740993", "9007199254740993.00"] {
        assert_refused(format!("id,score\n1,{number}\n"), &["column score"]);
        assert_refused(format!("{{\"id\":1,\"score\":{number}}}"), &["column score"]);
    }
}

#[test]
fn a_whole_number_that_was_saved_as_a_float_is_an_int() {
    let seven = [row(7, Value::Null, Value::Null)];
    for file in ["id\n7.0\n", "id\n7.00\n", "id;name\n7,0;\n", "{\"id\":7.0}"] {
        assert_eq!(read(file).unwrap(), seven, "{file}");
    }
    assert_eq!(read("id\n9007199254740993.0\n").unwrap()[0][0], Value::Int((1 << 53) + 1));
    // `--create` passes on a mark that other columns show, which says little about 7.000.
    let point = Dialect { decimal: Some(Decimal::Point), ..Dialect::default() };
    for file in ["id\n7.01\n", "id\n7.000\n", "id\n7.0000\n", "{\"id\":7.000}"] {
        assert_refused(file, &["column id"]);
        assert!(read_with(file, &point).is_err(), "{file}");
    }
}

#[test]
fn a_record_of_very_many_fields_or_lines_is_refused() {
    assert_refused(format!("id,name\n1{}\n", ",".repeat(200_000)), &["line 2", "100000 fields"]);
    assert_refused(format!("{{{}\"id\":1}}", "\"\":0,".repeat(200_000)), &["100000 members"]);
    let reopened = "\",\"\n".repeat(50_000);
    assert_refused(format!("id,name\n1,\"\n{reopened}"), &["line 2", "never closed"]);
}

#[test]
fn whatever_is_printed_is_read_back_exactly() {
    let pieces = [
        "\"", "'", ",", ";", "\t", "\r", "\n", "\0", " ", "\\", "\\N", "=", "-", "@", "null", "é",
        "🦀", "\u{feff}", "\u{a0}", "{", "08123",
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    let rows: Vec<Vec<Value>> = (0..3000)
        .map(|_| {
            let name: String =
                (0..rng.usize(..5)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            let scores = [f64::from_bits(rng.u64(..)), f64::from(rng.u32(..9999)) / 1000.0, -0.0];
            let score = Some(scores[rng.usize(..3)]).filter(|score| score.is_finite());
            row(rng.i64(..), (rng.u8(..10) > 0).then_some(name), score)
        })
        .collect();
    let (mut as_csv, mut as_json) = ("id,name,score\n".to_owned(), String::new());
    for row in &rows {
        csv::push_row(&mut as_csv, row, true);
        as_json += &(json::object(&columns(), row) + "\n");
    }
    for file in [as_csv, as_json] {
        for (read, written) in read(file).unwrap().iter().map(Some).chain([None]).zip(&rows) {
            assert_eq!(format!("{read:?}"), format!("{:?}", Some(written)));
        }
    }
}

fn inferred(file: &str) -> String {
    let dialect = Dialect::default();
    let chosen =
        infer::columns(text(file, &dialect).unwrap(), &dialect, &["k".parse().unwrap()], &[]);
    let chosen = chosen.unwrap();
    arguments::list(chosen.key.iter().chain(&chosen.value))
}

#[test]
fn a_type_is_chosen_only_if_it_loses_nothing() {
    let cases = [
        ("1", "-2", "int"),
        ("1", "2.50", "float"),
        ("1e-7", "122.41629403378658", "float"),
        ("TRUE", "false", "bool"),
        ("", "", "string"),
        ("1", "08123", "string"),
        ("1", "+4930", "string"),
        ("1", "12e3", "string"),
        ("1", "555 123 456", "string"),
        ("1", "18446744073709551616", "string"),
        ("0.5", "9007199254740993", "string"),
        ("0.5", "0.12345678901234567890123", "string"),
        ("0.5", "NaN", "string"),
        ("1", "\"1,2\"", "string"),
    ];
    for (first, second, kind) in cases {
        let file = format!("k,v\n1,{first}\n2,{second}\n");
        assert_eq!(inferred(&file), format!("k:int, v:{kind}"), "{file}");
    }
    let ambiguous = text("k;v\n1;1.234\n", &Dialect::default()).unwrap();
    let refusal = infer::columns(ambiguous, &Dialect::default(), &["k".parse().unwrap()], &[]);
    assert!(refusal.is_err_and(|failure| failure.message.contains("--decimal")));
    assert_eq!(inferred("v;k\n1,5;1.5\n"), "k:string, v:float");
    let lines = "{\"k\":\"1\",\"a\":1,\"b\":null}\n{\"k\":\"2\",\"a\":1e3,\"b\":7,\"c\":true}\n";
    assert_eq!(inferred(lines), "k:string, a:float, b:int, c:bool");
}
