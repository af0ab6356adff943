//! The types that `--create` chooses, and what it says of them.

use super::*;
use crate::input::infer::Inferred;

fn infer_with(file: impl AsRef<[u8]>, dialect: &Dialect) -> Inferred {
    infer::columns(text(file, dialect).unwrap(), dialect, &["k".parse().unwrap()], &[]).unwrap()
}

/// The type of a column with these values, and the remarks on it.
fn chosen(file: &str, dialect: &Dialect) -> (String, String) {
    let inferred = infer_with(file, dialect);
    (inferred.value[0].kind.to_string(), inferred.remarks.join("\n"))
}

fn csv_of(values: &[&str]) -> String {
    values.iter().fold("k\tv\n".to_owned(), |file, value| format!("{file}1\t{value}\n"))
}

fn json_of(values: &[&str]) -> String {
    values.iter().map(|value| format!("{{\"k\":1,\"v\":{value}}}\n")).collect()
}

/// No `words` means no remark.
#[track_caller]
fn assert_chosen(file: &str, dialect: &Dialect, kind: &str, words: &[&str]) {
    let (found, remarks) = chosen(file, dialect);
    assert_eq!(found, kind, "{file}");
    assert_eq!(remarks.is_empty(), words.is_empty(), "{file}{remarks}");
    assert!(words.iter().all(|word| remarks.contains(word)), "{file}{remarks}");
}

#[test]
fn a_float_that_loses_its_spelling_is_named_with_the_flag_that_keeps_it() {
    let cases: [(&[&str], &[&str]); 6] = [
        (&["3.1", "3.10"], &["warning", "\"3.1\" on line 2 and \"3.10\" on line 3", "v:string"]),
        (&["3,10", "3,1"], &["warning", "\"3,10\" on line 2 and \"3,1\"", "v:string"]),
        (&["2", "2.0"], &["warning", "both become 2.0"]),
        (&["1.9", "1.20"], &["warning", "\"1.20\" on line 3 becomes 1.2", "--value v:string"]),
        (&["9.50", "12.25"], &["note", "\"9.50\"", "--value v:string"]),
        (&["1.0", "2.5", "12", "2.5", "1.5e10"], &[]),
    ];
    for (values, words) in cases {
        assert_chosen(&csv_of(values), &Dialect::default(), "float", words);
    }
    let many: Vec<String> = (0..5000).map(|n| format!("{n}.5")).chain(["9000.10".into()]).collect();
    let many: Vec<&str> = many.iter().map(String::as_str).collect();
    assert_chosen(&csv_of(&many), &Dialect::default(), "float", &["\"9000.10\""]);
    assert_chosen(&json_of(&["3.10", "3.1"]), &Dialect::default(), "float", &["--value v:json"]);
}

#[test]
fn digits_in_groups_are_numbers_once_the_mark_is_given() {
    let given = |mark| Dialect { decimal: Some(mark), ..Dialect::default() };
    let cases: [(Decimal, &[&str], &str); 6] = [
        (Decimal::Point, &["1,200", "7", "-15,000"], "int"),
        (Decimal::Point, &["1,200", "7.5"], "float"),
        (Decimal::Point, &["1'200", "9,007,199,254,740,993"], "int"),
        (Decimal::Comma, &["1.200.000", "7"], "int"),
        (Decimal::Comma, &["1 200", "15\u{202f}000"], "int"),
        (Decimal::Comma, &["1.200.000", "7,5"], "float"),
    ];
    for (mark, values, kind) in cases {
        assert_chosen(&csv_of(values), &given(mark), kind, &[]);
        assert_chosen(&csv_of(values), &Dialect::default(), "string", &[mark.flag()]);
    }
    for odd in ["1,20", "01,200", "1,2,3"] {
        assert_chosen(&csv_of(&["1,200", odd]), &given(Decimal::Point), "string", &[odd]);
    }
    for code in ["192.168.100.200", "555 123 456"] {
        assert_chosen(&csv_of(&[code]), &given(Decimal::Comma), "string", &["--value v:int"]);
    }
}

#[test]
fn words_for_null_and_short_booleans_stay_text_with_a_note() {
    let plain = Dialect::default();
    assert_chosen(&csv_of(&["t", "f"]), &plain, "string", &["--value v:bool"]);
    assert_chosen(&csv_of(&["t", "\\N"]), &plain, "string", &["v:bool", "--null-word '\\N'"]);
    assert_chosen(&csv_of(&["NULL", "NULL", "3"]), &plain, "string", &["--null-word NULL"]);
    assert_chosen(&csv_of(&["1", "2", "?"]), &plain, "string", &["--null-word '?'"]);
    assert_chosen(&csv_of(&["９．５"]), &plain, "string", &["９．５"]);
    assert_chosen(&csv_of(&["EU", "NA"]), &plain, "string", &[]);
    let told = Dialect { null_words: vec!["NULL".into()], ..plain };
    assert_chosen(&csv_of(&["NULL", "3"]), &told, "int", &[]);
}

#[test]
fn a_key_of_whole_numbers_in_another_spelling_stays_text_with_a_note() {
    let cases = [
        ("k\n1.0\n2\n", "to read that as 1, give --key k:int"),
        ("k;v\n1,00;a\n", "to read that as 1, give --key k:int --decimal comma"),
        ("k\tv\n1,200\ta\n", "to read that as 1200, give --key k:int --decimal point"),
        ("k\n1.0\n1.5\n", "\"1.0\" on line 2"),
    ];
    for (file, end) in cases {
        let inferred = infer_with(file, &Dialect::default());
        assert_eq!(arguments::list(&inferred.key), "k:string");
        assert!(inferred.remarks[0].ends_with(end), "{:?}", inferred.remarks);
    }
}

#[test]
fn types_fit_the_bad_rows_whose_fields_can_be_told_apart() {
    let cases: [(&[u8], &str); 14] = [
        (b"A7,2.5", "k:string, a:float, b:string"),
        (b"Total,2.5,", "k:string, a:float, b:string"),
        (b"Total,2.5", "k:int, a:int, b:string"),
        (b",TOTAL", "k:int, a:int, b:string"),
        (b"END", "k:int, a:int, b:string"),
        (b"Source: the census, May", "k:int, a:int, b:string"),
        (b"# 2.5, 3.5", "k:int, a:int, b:string"),
        (b"2,2.5", "k:int, a:float, b:string"),
        (b"x,2,b,,", "k:string, a:int, b:string"),
        (b"2,2.5,\"Big\" Al", "k:int, a:float, b:string"),
        (b"2,2.5,Jos\xe9", "k:int, a:float, b:string"),
        (b"2,Bob, Jr,b", "k:int, a:int, b:string"),
        (b"(1 row)", "k:int, a:int, b:string"),
        (b"\\.", "k:int, a:int, b:string"),
    ];
    for (row, types) in cases {
        let inferred =
            infer_with(["k,a,b\n1,1,Zoë\n".as_bytes(), row].concat(), &Dialect::default());
        assert_eq!(arguments::list(inferred.key.iter().chain(&inferred.value)), types, "{row:?}");
    }
}

#[test]
fn a_label_among_text_is_a_row_and_a_footer_is_not_only_offered_the_flag() {
    assert_chosen("k,a,b\nShell,1,x\nTotal,2.5\n", &Dialect::default(), "float", &[]);
    for footer in ["Total,5", "\\."] {
        assert_refused(format!("id,name,score\n1,a,1\n{footer}\n"), &["footer", "--ragged"]);
    }
}

#[test]
fn json_gets_no_type_that_refuses_one_of_its_values() {
    let values = [
        "null",
        "1",
        "-0",
        "2.5",
        "1e3",
        "1e400",
        "9007199254740993",
        "12345678901234567890",
        "true",
        "\"08123\"",
        "[1]",
        "{\"a\":null}",
    ];
    for decimal in [None, Some(Decimal::Comma)] {
        let dialect = Dialect { decimal, ..Dialect::default() };
        for pair in values.iter().flat_map(|&a| values.map(|b| [a, b])) {
            let file = json_of(&pair);
            let Inferred { key, value, .. } = infer_with(&file, &dialect);
            let text = text(&file, &dialect).unwrap();
            let mut reader =
                RowReader::new(text, &dialect, ("r", &key, &value), Part::Whole).unwrap();
            while let Some(record) = reader.next_record().unwrap() {
                assert!(record.row.is_ok(), "{file}");
            }
        }
    }
    let words = ["a number on line 1 and text on line 2"];
    assert_chosen(&json_of(&["1", "\"1\""]), &Dialect::default(), "json", &words);
}

#[test]
fn a_json_key_is_whole_numbers_or_text() {
    let key = |a, b| infer_with(format!("{{\"k\":{a}}}\n{{\"k\":{b}}}"), &Dialect::default());
    assert_eq!(arguments::list(&key("1", "2.0").key), "k:int");
    assert_eq!(key("1", "2.0").key_conflict, None);
    assert!(key("1", "2.5").key_conflict.unwrap().contains("\"2.5\" on line 2"));
    assert!(key("1", "\"a\"").key_conflict.unwrap().contains("text on line 2"));
}

#[test]
fn a_json_key_that_fits_no_type_is_offered_only_what_would_take_rows() {
    let advice = |ids: &[&str]| {
        let file: String = ids.iter().map(|id| format!("{{\"k\":{id}}}\n")).collect();
        let conflict = infer_with(file, &Dialect::default()).key_conflict.unwrap();
        ["--key k:string", "--key k:int", "sed -E"].map(|way| conflict.contains(way))
    };
    assert_eq!(advice(&["1", "\"a\""]), [true, true, false]);
    assert_eq!(advice(&["1", "2.5"]), [false, true, false]);
    assert_eq!(advice(&[r#"{"$oid":"507f1f77bcf86cd799439011"}"#]), [false, false, true]);
}

fn refusal(file: &str) -> String {
    let dialect = Dialect::default();
    let key = ["k".parse().unwrap()];
    infer::columns(text(file, &dialect).unwrap(), &dialect, &key, &[]).err().unwrap().message
}

#[test]
fn rows_inside_an_object_are_pointed_out() {
    assert!(refusal(r#"{"count":1,"data":[{"k":1}]}"#).ends_with(r#"jq '.["data"]'"#));
}

#[test]
fn too_many_columns_are_refused_before_any_row_is_surveyed() {
    let names: Vec<String> = (0..256).map(|n| format!("c{n}")).collect();
    let file = format!("k,{}\n", names.join(","));
    assert!(refusal(&file).contains("256"));
    let skipping = Dialect { skip_columns: vec!["c0".into()], ..Dialect::default() };
    assert_eq!(infer_with(file, &skipping).value.len(), 255);
}

#[test]
fn a_null_word_in_quotes_makes_a_key_text() {
    let told = Dialect { null_words: vec!["NA".into()], ..Dialect::default() };
    let inferred = infer_with("k,v\n1,\"NA\"\n\"NA\",2\n", &told);
    assert_eq!(arguments::list(inferred.key.iter().chain(&inferred.value)), "k:string, v:int");
}
