use quorate_model::{Catalog, Reason, Right, TokenSpec};

use crate::{layout, spec};

fn token(name: &str) -> TokenSpec {
    TokenSpec { name: name.into(), sha256: format!("hash of {name}"), ..TokenSpec::default() }
}

#[test]
fn a_right_does_not_pass_to_a_later_relation_of_the_same_name() {
    let (mut catalog, layout, spec) = (Catalog::default(), layout(&[1]), spec(&["k:int"], &[]));
    let reader = TokenSpec { read: vec!["r".into()], ..token("app") };
    assert_eq!(catalog.create_token(&reader).unwrap_err().reason, Reason::UnknownRelation);
    let first = catalog.create(&spec, &layout).unwrap().id;
    catalog.create_token(&reader).unwrap();
    let app = catalog.token(&reader.sha256).unwrap();
    assert!(app.allows(Right::Read, first) && !app.allows(Right::Write, first));
    catalog.remove("r").unwrap();
    let second = catalog.create(&spec, &layout).unwrap().id;
    let app = catalog.token(&reader.sha256).unwrap();
    assert!(!app.sees(second) && app.read.is_empty());
}

#[test]
fn the_last_admin_token_can_not_be_revoked() {
    let mut catalog = Catalog::default();
    catalog.create_token(&TokenSpec { admin: true, ..token("first") }).unwrap();
    catalog.create_token(&token("narrow")).unwrap();
    assert!(catalog.revoke_token("first").unwrap_err().message.contains("last admin token"));
    catalog.create_token(&TokenSpec { admin: true, ..token("second") }).unwrap();
    let before = catalog.version();
    catalog.revoke_token("first").unwrap();
    assert!(catalog.token("hash of first").is_none() && catalog.version() > before);
}
