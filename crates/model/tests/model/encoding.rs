use bytes::Bytes;
use proptest::prelude::*;
use quorate_model::{
    ColumnType, Lifetime, Micros, Mutation, Order, Reason, Record, RelationId, Timestamp, Value,
    limits, token,
};

use crate::{KEY, any_key, relation, seeded, spec};

const VALUE: [&str; 5] = ["t:string", "n:int", "f:float", "y:bytes", "o:bool"];

fn any_row() -> impl Strategy<Value = Vec<Value>> {
    let nullable = |value: BoxedStrategy<Value>| prop_oneof![1 => Just(Value::Null), 3 => value];
    vec![
        nullable(any::<String>().prop_map(Value::String).boxed()),
        nullable(any::<i64>().prop_map(Value::Int).boxed()),
        nullable(any::<f64>().prop_map(Value::Float).boxed()),
        nullable(any::<Vec<u8>>().prop_map(Value::Bytes).boxed()),
        nullable(any::<bool>().prop_map(Value::Bool).boxed()),
    ]
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn encoded_keys_sort_as_their_tuples_and_decode_again(a in any_key(), b in any_key()) {
        let schema = spec(&KEY, &[]).schema;
        let encode = |key: &[Value]| schema.encode_key(key.iter().cloned()).unwrap();
        let expected = a.iter().zip(&b).map(|(a, b)| a.compare(b).unwrap()).reduce(std::cmp::Ordering::then);
        prop_assert_eq!(Some(encode(&a).cmp(&encode(&b))), expected);
        prop_assert_eq!(schema.decode_key(&encode(&a)).unwrap(), a);
    }

    #[test]
    fn value_columns_come_back_exactly(row in any_row(), expiring: bool) {
        let relation = relation(&spec(&KEY, &VALUE));
        let lifetime = if expiring { Lifetime::Until(Micros(9)) } else { Lifetime::Forever };
        let mutation = Mutation::put(&relation, Bytes::new(), row.iter().cloned(), lifetime).unwrap();
        let record = mutation.stamp(Timestamp(7), Micros(0)).record;
        prop_assert_eq!(format!("{:?}", relation.schema.decode_value(&record).unwrap()), format!("{row:?}"));
        prop_assert_eq!((record.stamp(), record.expiry()), (Timestamp(7), expiring.then_some(Micros(9))));
    }

    #[test]
    fn stray_bytes_are_refused_or_decode_to_what_encodes_them(
        bytes in prop::collection::vec(prop_oneof![0..3_u8, any::<u8>()], 0..40),
    ) {
        let schema = spec(&KEY, &VALUE).schema;
        if let Ok(key) = schema.decode_key(&bytes) {
            prop_assert_eq!(schema.encode_key(key.into_iter()).unwrap(), &bytes);
        }
        if let Ok(record) = Record::try_from(Bytes::from(bytes.clone())) {
            prop_assert!(schema.decode_value(&record).ok().is_none_or(|row| row.len() == VALUE.len()));
        }
        prop_assert_eq!(token::decode(RelationId(1), Order::Ascending, &bytes).is_ok(), bytes.is_empty());
    }

    #[test]
    fn a_token_is_refused_when_altered_or_used_on_another_relation_or_direction(
        key: Vec<u8>, at: prop::sample::Index, reverse: bool,
    ) {
        let orders = [Order::Ascending, Order::Descending];
        let (order, other) = (orders[usize::from(reverse)], orders[usize::from(!reverse)]);
        let mut token = token::encode(RelationId(1), order, &key).to_vec();
        prop_assert_eq!(token::decode(RelationId(1), order, &token).unwrap(), Some(key.into()));
        prop_assert!(token::decode(RelationId(2), order, &token).is_err());
        prop_assert!(token::decode(RelationId(1), other, &token).is_err());
        *at.get_mut(&mut token) ^= 1;
        prop_assert!(token::decode(RelationId(1), order, &token).is_err());
    }
}

#[test]
fn the_stored_bytes_of_a_key_and_a_record_never_change() {
    let relation = relation(&spec(&KEY, &VALUE));
    let key = [Value::String("a\0".into()), Value::Int(-2), Value::Bytes(vec![255])];
    let key = relation.schema.encode_key(key.into_iter()).unwrap();
    assert_eq!(key, b"a\x00\xff\x00\x01\x7f\xff\xff\xff\xff\xff\xff\xfe\xff\x00\x01"[..]);
    let row = [
        Value::String("hi".into()),
        Value::Int(3),
        Value::Float(1.0),
        Value::Null,
        Value::Bool(true),
    ];
    let mutation =
        Mutation::put(&relation, key, row.into_iter(), Lifetime::Until(Micros(5))).unwrap();
    let header = b"\x02\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\0\x05";
    let columns = b"\x01\x02\0\0hi\x01\x03\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\xf0\x3f\0\x01\x01";
    assert_eq!(
        mutation.stamp(Timestamp(258), Micros(0)).record.as_bytes(),
        &[&header[..], columns].concat()
    );
    assert_eq!(Record::tombstone(Timestamp(1)).as_bytes(), &b"\0\0\0\0\0\0\0\0\x01"[..]);
}

#[test]
fn the_page_tokens_that_clients_hold_stay_valid() {
    for (order, token) in [
        (Order::Ascending, b"\x01\0\0\0\x07key\x9e\xf4\xa4\x3d\x08\x06\xa5\x4f"),
        (Order::Descending, b"\x02\0\0\0\x07key\xd0\x75\x4f\x66\x28\x04\x03\x12"),
    ] {
        assert_eq!(token::decode(RelationId(7), order, token).unwrap(), Some("key".into()));
    }
}

#[test]
fn the_largest_key_and_record_fit_and_one_byte_more_does_not() {
    let relation = relation(&spec(&["k:string"], &["v:string"]));
    let text = |bytes: usize| [Value::String("x".repeat(bytes))].into_iter();
    let put = |bytes| Mutation::put(&relation, Bytes::new(), text(bytes), Lifetime::Forever);
    assert!(put(limits::MIB).is_ok());
    assert_eq!(put(limits::MIB + 1).unwrap_err().reason, Reason::LimitExceeded);
    assert!(relation.schema.encode_key(text(4094)).is_ok());
    assert_eq!(relation.schema.encode_key(text(4095)).unwrap_err().reason, Reason::LimitExceeded);
}

#[test]
fn text_is_parsed_exactly_by_its_type_or_refused() {
    assert_eq!(ColumnType::Int.parse("9007199254740993").unwrap(), Value::Int((1 << 53) + 1));
    assert_eq!(ColumnType::Int.parse("-9223372036854775808").unwrap(), Value::Int(i64::MIN));
    assert_eq!(ColumnType::String.parse("08123").unwrap(), Value::String("08123".into()));
    assert!(
        matches!(ColumnType::Float.parse("-0.0"), Ok(Value::Float(zero)) if zero.is_sign_negative())
    );
    assert!(ColumnType::Int.parse("18446744073709551616").is_err());
    for inexact in ["1e400", "1e-400", "9007199254740993", "nan", "inf", ""] {
        assert!(ColumnType::Float.parse(inexact).is_err(), "{inexact}");
    }
}

#[test]
fn a_ttl_has_its_stated_lifetime_or_is_refused() {
    for refused in [0, -1, i64::MIN, i64::MAX] {
        assert!(Lifetime::from_ttl_ms(refused).is_err(), "{refused}");
    }
    let relation = relation(&spec(&["k:string"], &[]));
    for ttl_ms in [1, 1000, 20 * 365 * 86_400_000] {
        let mutation = Mutation::put(
            &relation,
            Bytes::new(),
            [].into_iter(),
            Lifetime::from_ttl_ms(ttl_ms).unwrap(),
        );
        let record = mutation.unwrap().stamp(Timestamp(1), Micros(5)).record;
        let end = 5 + ttl_ms as u64 * 1000;
        assert!(record.is_live(Micros(end - 1)) && !record.is_live(Micros(end)));
    }
}

#[test]
fn a_catalog_of_level_1_keeps_its_encoding_and_one_of_a_later_level_is_refused() {
    use quorate_model::Catalog;

    let layout = crate::layout(&[1, 2]);
    let mut catalog = Catalog::default();
    assert_eq!(postcard::to_stdvec(&catalog).unwrap(), [0; 4]);
    catalog.create(&crate::spec(&["k:int"], &[]), &layout).unwrap();
    for level in [1, 2] {
        let bytes = postcard::to_stdvec(&(&catalog, "what follows")).unwrap();
        assert_eq!(postcard::from_bytes(&bytes), Ok((catalog.clone(), "what follows")));
        assert_eq!(catalog.level(), level);
        catalog.raise_level(&layout);
    }

    let mut later = postcard::to_stdvec(&catalog).unwrap();
    later[5] += 1;
    assert!(postcard::from_bytes::<Catalog>(&later).is_err());
}
