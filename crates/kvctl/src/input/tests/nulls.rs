//! Words for null, and rows that leave fields out.

use super::*;

fn warnings(file: &str, dialect: &Dialect) -> String {
    let mut reader = reader(file, dialect).unwrap();
    while let Some(record) = reader.next_record().unwrap() {
        record.row.unwrap();
    }
    reader.warnings().collect()
}

#[test]
fn a_word_is_null_only_if_the_flag_names_it() {
    let file = "id,name,score\n1,\\N,\\N\n2,\"\\N\",\"NA\"\n3,na, NA \n";
    assert_refused(file, &["line 2", "--null-word '\\N'"]);
    assert_refused("id,score\n1,unknown\n", &["--null-word unknown"]);
    assert_refused("id,score\n1,--\n", &["--null-word=--"]);
    assert!(warnings("id,name\n1,\\N\n", &Dialect::default()).contains("--null-word '\\N'"));

    let told = Dialect { null_words: vec!["\\N".into(), "NA".into()], ..Dialect::default() };
    let null = || Value::Null;
    let rows = [row(1, null(), null()), row(2, "\\N", null()), row(3, "na", null())];
    assert_eq!(read_with(file, &told).unwrap(), rows);
    assert!(read_with("id\nNA\n", &told).unwrap_err().message.contains("NA stands for null"));
}

#[test]
fn ragged_rows_are_taken_only_with_the_flag_and_lose_no_value() {
    let ragged = Dialect { ragged: true, ..Dialect::default() };
    let file = "id,name,score\n1,Zoë Müller,9.5,\n2,\"Bob, Jr\",1234.25,\"\", \n3\n";
    assert_refused(file, &["line 2", "4 fields", "--ragged"]);
    assert_refused("id,name,score\n3\n", &["line 2", "1 field,", "--ragged"]);
    assert_eq!(read_with(file, &ragged).unwrap(), clean_rows());
    assert_eq!(warnings(file, &ragged), "filled 1 short row with nulls, starting on line 4");

    let refusal = |file| read_with(file, &ragged).unwrap_err().message;
    assert!(refusal("id,name\n1,a,,lost\n").contains("4 fields"));
    assert!(refusal("name,id\na\n").contains("column id"));
}

#[test]
fn ragged_rows_without_a_header_still_show_their_delimiter() {
    let columns = ["name", "id", "score"].map(String::from).to_vec();
    let dialect = Dialect { ragged: true, columns, ..Dialect::default() };
    let rows = [row(1, "a", Value::Null), row(2, "b", 3.0)];
    assert_eq!(read_with("a;1\nb;2;3;\n", &dialect).unwrap(), rows);
}
