//! Reading and writing histories.

use quorate_checker::{History, HistoryError, Limits, Model, Request, Value, check};

const GOOD: &str = r#"{"client":2,"call":20,"return":25,"outcome":"ok","read":{"x":1,"y":null},"write":{"y":"é"}}"#;

fn value(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

fn written(history: &History) -> String {
    let mut file = Vec::new();
    history.write_to(&mut file).unwrap();
    String::from_utf8(file).unwrap()
}

#[test]
fn a_history_survives_a_round_trip() {
    let history = History::from_requests([
        Request::ok(2, 20, 25).with_read("x", 1).with_read("y", Value::NULL).with_write("y", "é"),
        Request::unknown(1, 3).with_differs("x", true).with_write("x\n", u128::MAX),
        Request::not_applied(1, 4, 4).with_write("x", value("-1.5e-300")),
    ])
    .unwrap();
    let file = written(&history);
    assert_eq!(file.lines().next(), Some(GOOD));
    assert!(file.contains(r#""return":null"#));
    assert_eq!(History::read_from(file.as_bytes()).unwrap(), history);
}

#[test]
fn values_are_compared_exactly() {
    for (a, b) in [
        ("1", "1.0"),
        ("1200", "1.2E+3"),
        ("0", "-0.0"),
        ("0.05", "5e-2"),
        (r#""A""#, r#""\u0041""#),
    ] {
        assert_eq!(value(a), value(b));
    }
    for (a, b) in [
        ("9007199254740992", "9007199254740993"),
        ("123456789012345678901234567890", "123456789012345678901234567891"),
        ("1e400", "1e401"),
        ("1", "-1"),
        ("1", r#""1""#),
        ("null", r#""null""#),
    ] {
        assert_ne!(value(a), value(b));
    }
    assert_eq!(value("-120"), Value::from(-120));
    assert_eq!(value("12.50").to_string(), "12.5");
}

#[test]
fn byte_order_marks_crlf_and_blank_lines_are_tolerated() {
    let text = format!("\u{feff}\r\n{GOOD}\r\n  \r\n{GOOD}");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    for file in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let history = History::read_from(file.as_slice()).unwrap();
        assert_eq!(history.entries().iter().map(|e| e.line).collect::<Vec<_>>(), [2, 4]);
        assert_eq!(written(&history), format!("{GOOD}\n{GOOD}\n"));
    }
}

#[test]
fn a_malformed_line_is_named_with_its_cause() {
    for (from, to, cause) in [
        ("\"read\"", "\"reed\"", "unknown field `reed`"),
        ("\"read\"", "\"\\u001b[2J\"", "unknown field `\\u001b[2J`"),
        ("25", "19", "`return` (19) is before `call` (20)"),
        ("25", "null", "needs a `return`"),
        ("\"ok\"", "\"unknown\"", "must be null"),
        ("\"ok\"", "\"fine\"", "unknown variant `fine`"),
        ("\"y\":null", "\"x\":2", "duplicate key `x`"),
        ("\"client\":2", "\"call\":2", "duplicate field `call`"),
        ("\"client\":2,", "", "missing field `client`"),
        ("20", "-1", "a whole number"),
        ("null", "[1]", "a number, a string, a boolean or null"),
        ("null", &"[".repeat(100_000), "column"),
        ("null", "1e99999999999", "exponent"),
        ("}}", "}", "ends before"),
        ("}}", "}} {}", "trailing characters"),
        (GOOD, "[2,20,25,\"ok\"]", "one JSON object"),
    ] {
        let file = format!("{GOOD}\n\n{}\n", GOOD.replace(from, to));
        let error = History::read_from(file.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("line 3: ") && error.contains(cause), "{cause}: {error}");
    }
    for (file, error) in [
        (&b"\n\xff\n"[..], "line 2: not valid UTF-8"),
        (b"\xff\xfe\n\0\0\xd8", "line 2: not valid UTF-16"),
    ] {
        assert_eq!(History::read_from(file).unwrap_err().to_string(), error);
    }
    let built = History::from_requests([Request::ok(1, 0, 0), Request::ok(1, 5, 4)]);
    assert!(matches!(built, Err(HistoryError::Malformed { line: 2, .. })));
}

#[test]
fn a_damaged_file_is_refused_or_judged() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut judged = 0;
    for _ in 0..3000 {
        let mut file = format!("{GOOD}\n{GOOD}").into_bytes();
        let at = rng.usize(..file.len());
        file[at] = if rng.bool() { rng.u8(..) } else { rng.u8(b'0'..=b'9') };
        match History::read_from(file.as_slice()) {
            Ok(history) => {
                let report = check(&history, Model::Strict, Limits::default());
                assert_eq!(report.verdict.name(), "violated", "nobody writes x");
                judged += 1;
            }
            Err(error) => assert!(matches!(error, HistoryError::Malformed { line: 1..=3, .. })),
        }
    }
    assert!(judged > 0);
}
