//! How a verdict is told: in words, as JSON and as a page.

use quorate_checker::{
    Anomaly, History, Limits, Model, Report, Request, Value, Verdict, check, timeline_html,
};

fn write(client: u64, call: u64, returned: u64, key: &str, value: i32) -> Request {
    Request::ok(client, call, returned).with_write(key, value)
}

/// Zero stands for absent.
fn read(client: u64, call: u64, key: &str, value: i32) -> Request {
    Request::ok(client, call, call + 1).with_read(key, Some(value).filter(|&value| value != 0))
}

fn judge(model: Model, requests: &[Request]) -> (History, Report) {
    let history = History::from_requests(requests.to_vec()).unwrap();
    let report = check(&history, model, Limits::default());
    (history, report)
}

#[track_caller]
fn assert_told(model: Model, requests: &[Request], anomaly: Anomaly, lines: &[usize]) {
    let (_, report) = judge(model, requests);
    let Verdict::Violated(violation) = &report.verdict else { panic!("{report}") };
    let witness: Vec<_> = violation.witness.iter().map(|entry| entry.line).collect();
    assert_eq!((violation.anomaly, witness.as_slice()), (anomaly, lines), "{report}");
}

#[test]
fn a_stale_read_is_told_with_the_write_it_saw_and_nothing_else() {
    let requests = [
        write(1, 0, 1, "x", 7).with_write("y", 7),
        read(3, 2, "x", 7),
        write(1, 4, 5, "x", 8),
        read(2, 10, "x", 7).with_read("y", 7),
    ];
    let expected = "\
strict is violated: stale read
  Client 2 (line 4) read x = 7 after client 1 (line 3) had finished writing x = 8.

  line 1  client 1  0 to 1    wrote x = 7
  line 3  client 1  4 to 5    wrote x = 8
  line 4  client 2  10 to 11  read x = 7";
    assert_eq!(judge(Model::Strict, &requests).1.to_string(), expected);
    assert_eq!(judge(Model::View, &requests).1.verdict, Verdict::Holds);
}

#[test]
fn anomalies_of_one_key_are_named() {
    for model in Model::ALL {
        let flicker = [write(1, 0, 50, "x", 1), read(2, 10, "x", 1), read(2, 20, "x", 0)];
        assert_told(model, &flicker, Anomaly::NewThenOld, &[1, 2, 3]);

        let refused = [Request::not_applied(1, 0, 1).with_write("x", 1), read(2, 5, "x", 1)];
        assert_told(model, &refused, Anomaly::RefusedWriteSeen, &[1, 2]);

        let invented = [write(1, 0, 1, "x", 1), read(2, 5, "x", 9)];
        assert_told(model, &invented, Anomaly::UnwrittenValue, &[2]);

        let early = [read(1, 0, "x", 1), write(1, 5, 6, "x", 1)];
        assert_told(model, &early, Anomaly::FutureRead, &[1, 2]);

        let swap = |client, to| write(client, 5, 9, "x", to).with_read("x", 1);
        let race = [write(1, 0, 1, "x", 1), swap(2, 2), swap(3, 3)];
        assert_told(model, &race, Anomaly::LostUpdate, &[1, 2, 3]);

        let compare = [write(1, 0, 1, "x", 1), Request::ok(1, 5, 6).with_differs("x", 1)];
        assert_told(model, &compare, Anomaly::StaleRead, &[1, 2]);
    }
}

#[test]
fn anomalies_across_keys_are_named_and_pass_per_key() {
    let (x, y) = (write(1, 0, 50, "x", 1), write(2, 0, 50, "y", 1));
    let only_x = read(3, 10, "x", 1).with_read("y", Value::NULL);
    let only_y = read(4, 10, "y", 1).with_read("x", Value::NULL);
    let skew = [x.clone().with_read("y", Value::NULL), y.clone().with_read("x", Value::NULL)];
    let torn = [x.clone().with_write("y", 1), only_x.clone()];
    let forked = [x, y, only_x, only_y];
    for model in [Model::Strict, Model::View] {
        assert_told(model, &torn, Anomaly::TornBulkWrite, &[1, 2]);
        assert_told(model, &forked, Anomaly::IndependentReads, &[1, 2, 3, 4]);
        assert_told(model, &skew, Anomaly::Other, &[1, 2]);
    }
    for requests in [&torn[..], &forked, &skew] {
        assert_eq!(judge(Model::PerKey, requests).1.verdict, Verdict::Holds);
    }
}

#[test]
fn a_report_serialises_to_json() {
    let json = |requests| serde_json::to_string(&judge(Model::PerKey, requests).1).unwrap();
    assert_eq!(json(&[]), r#"{"model":"per-key","requests":0,"verdict":"holds"}"#);
    let invented = [Request::ok(1, 0, 1).with_read("x", u128::MAX)];
    let expected = concat!(
        r#"{"model":"per-key","requests":1,"verdict":"violated","anomaly":"unwritten_value","#,
        r#""explanation":"Client 1 (line 1) read x = BIG, which no other request wrote.","#,
        r#""witness":[{"line":1,"client":1,"call":0,"return":1,"outcome":"ok","read":{"x":BIG}}]}"#,
    );
    assert_eq!(json(&invented), expected.replace("BIG", &u128::MAX.to_string()));
}

#[test]
fn users_text_cannot_steer_a_terminal_or_a_browser() {
    let text = "<script>\"'&\u{1b}[2J\u{9b}\u{7f}\u{202e}\r";
    let stored = Request::ok(1, 0, 1).with_write(text, text);
    for requests in [&[stored.clone()][..], &[stored, read(1, 5, text, 0)]] {
        let (history, report) = judge(Model::Strict, requests);
        let page = timeline_html(&history, &report);
        assert!(page.contains("&lt;script&gt;\\&quot;&#39;&amp;") && !page.contains("<script"));
        for output in [report.to_string(), page] {
            assert!(!output.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'));
        }
    }
}

#[test]
fn the_page_is_bounded_and_self_contained() {
    let requests: Vec<_> = (0..1000).map(|at| write(at % 8, at, at + 3, "x", 1)).collect();
    let (history, report) = judge(Model::Strict, &requests);
    let page = timeline_html(&history, &report);
    assert_eq!(page.matches(r#"class="bar "#).count(), 60);
    assert!(page.contains("The first 60 of 1000 requests."));
    assert!(["//", "src=", "url(", "@import", "<link"].iter().all(|word| !page.contains(word)));

    let (history, report) = judge(Model::View, &[]);
    assert!(timeline_html(&history, &report).contains("view holds"));
}
