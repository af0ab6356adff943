//! JSON arrays.

use super::*;

const ELEMENTS: [&str; 3] = [
    r#"{"id":1,"name":"Zoë Müller","score":9.5}"#,
    r#"{"id":2,"name":"Bob, Jr","score":1234.25}"#,
    r#"{"id":3}"#,
];

#[test]
fn every_layout_of_an_array_gives_the_same_rows() {
    let [a, b, c] = ELEMENTS;
    let indented = format!("[\n  {a},\n  {b},\n  {c}\n]\n").replace(",\"", ",\n    \"");
    let files = [
        format!("[{a},{b},{c}]"),
        format!("\u{feff}\n [ {a}\n, {b}\n, {c} ] \n\n"),
        format!("[{a}]\n[]\n[{b}][{c}]"),
        format!("[{a}]\n{b}\n{c}\n"),
        indented.replace('\n', "\r\n"),
        indented.clone(),
    ];
    for file in files {
        assert_eq!(read(&file).unwrap(), clean_rows(), "{file}");
    }
    let utf16: Vec<u8> = indented.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(read(utf16).unwrap(), clean_rows());
    for empty in ["[]", " [ ]\n", "[\n]"] {
        assert_eq!(read(empty).unwrap().len(), 0, "{empty}");
    }
}

#[test]
fn a_line_longer_than_any_record_is_read_element_by_element() {
    // The odd length moves each chunk's end to another place among the escapes and brackets.
    let name = "\\\"}],[{\\".repeat(1111) + "x";
    let element = format!("{{\"id\":1,\"name\":{}}}", serde_json::json!(name));
    let count = (17 << 20) / element.len();
    let mut reader =
        reader(format!("[{}]", vec![element; count].join(",")), &Dialect::default()).unwrap();
    for at in 0..count {
        let row = reader.next_record().unwrap().unwrap().row.unwrap();
        assert_eq!(row.value.unwrap()[0].as_str(), Some(&*name));
        assert!(at > 0 || reader.text.bytes_read() < 1 << 20);
    }
    assert!(reader.next_record().unwrap().is_none());
}

#[test]
fn an_array_that_is_cut_anywhere_is_refused() {
    let file = format!("[{}]", ELEMENTS.join(","));
    for length in 1..file.len() {
        assert!(read(&file.as_bytes()[..length]).is_err(), "{length}");
    }
    assert_refused(&file[..file.len() - 1], &["truncated"]);
}

#[test]
fn a_fault_is_named_by_its_line_and_element() {
    assert_refused("[\r\n{\"id\":1},\r\n{\r\n\"id\":\"x\"}]", &["line 3: element 2: column id"]);
    assert_refused("[{\"id\":1},7]", &["element 2", "not one JSON object"]);
    assert_refused("[{\"id\":1\n2}]", &["element 1", "not one JSON object"]);
    assert_refused("[{\"id\":1}\n{\"id\":2}]", &["line 2", "a comma or ] must follow element 1"]);
    assert_refused("[{\"id\":1},]", &["a comma too many"]);
    assert_refused("[{\"id\":1,\"name\":\"a},\n{\"id\":2}]", &["element 1", "not closed"]);
    assert_refused("[{\"id\":1}]\nend", &["line 2", "not one JSON object"]);
}

#[test]
fn a_header_in_brackets_is_still_csv() {
    let skipping = Dialect { skip_columns: vec!["[x]".into()], ..Dialect::default() };
    assert_eq!(read_with("[x],id\na,1\n", &skipping).unwrap(), [row(1, Value::Null, Value::Null)]);
}
