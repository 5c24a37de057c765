//! What connection strings mean.

use std::time::Duration;

use proptest::prelude::*;
use tokio_postgres::config::ChannelBinding;

use super::Target;
use super::tls::{Mode, Roots};

fn with_env(text: &str, env: &[(&str, &str)]) -> Target {
    Target::parse_with(text, |name| env.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string()))
        .unwrap()
}

fn parse(text: &str) -> Target {
    with_env(text, &[])
}

fn refusal(text: &str) -> String {
    Target::parse_with(text, |_| None).unwrap_err().to_string()
}

/// User, password, endpoints and database.
fn summary(target: &Target) -> String {
    let config = &target.0.config;
    let endpoints: Vec<_> = target.0.endpoints.iter().map(ToString::to_string).collect();
    let password = String::from_utf8_lossy(config.get_password().unwrap_or_default());
    format!("{}|{password}|{}|{}", config.get_user().unwrap(), endpoints.join(","), config.get_dbname().unwrap())
}

#[test]
fn every_spelling_leads_to_the_right_server() {
    for (text, meaning) in [
        ("postgres://u:p@h:6543/d", "u|p|h:6543|d"),
        (" postgresql://u@h\n", "u||h:5432|u"),
        ("postgresql+asyncpg://u:p@h/d", "u|p|h:5432|d"),
        ("jdbc:postgresql://h/d?user=u&password=p", "u|p|h:5432|d"),
        ("postgres://u%40x:p%40%2F%3A%25+%C3%A9@h/my%20db", "u@x|p@/:%+é|h:5432|my db"),
        ("postgres://u:a@b?c#d:e%zz@h/d?sslmode=require", "u|a@b?c#d:e%zz|h:5432|d"),
        ("postgres://h/d?user=me@server", "me@server||h:5432|d"),
        ("postgres://u@a:1,b,[::1]:3/d", "u||a:1,b:5432,[::1]:3|d"),
        ("postgres://u@a,b/d?port=7", "u||a:7,b:7|d"),
        ("postgres://u@%2Frun%2Fpg:5/d", "u||/run/pg/.s.PGSQL.5|d"),
        ("postgres://u:p@/d?host=/cloudsql/a:b:c", "u|p|/cloudsql/a:b:c/.s.PGSQL.5432|d"),
        ("postgres://u@h/d?dbname=e&host=i", "u||i:5432|e"),
        ("host=a,b port = 1,2 user=u dbname=d", "u||a:1,b:2|d"),
        (r"host=h user=u password='it\'s a \\ x://y' dbname=a\ b", r"u|it's a \ x://y|h:5432|a b"),
        ("hostaddr=127.0.0.1 user=u password=''", "u||127.0.0.1:5432|u"),
    ] {
        assert_eq!(summary(&parse(text)), meaning, "{text}");
    }
}

#[test]
fn parameters_that_providers_add_are_accepted() {
    let target = parse("postgres://u:p@h/d?sslmode=require&channel_binding=require&options=endpoint%3Dep-1");
    assert_eq!(target.0.config.get_channel_binding(), ChannelBinding::Require);
    assert_eq!(target.0.config.get_options(), Some("endpoint=ep-1"));
    assert!(!target.pooler());
    assert!(parse("postgres://u@h/d?pgbouncer=true&connection_limit=1&schema=public&supa=base-pooler.x").pooler());
    assert_eq!(parse("postgres://u@h/d?ssl=true").0.tls.mode, Mode::Require);
}

#[test]
fn the_ssl_switch_verifies_in_a_jdbc_url_and_never_lowers_a_mode() {
    for (text, mode) in [
        ("jdbc:postgresql://h/d?user=u&ssl=true", Mode::VerifyFull),
        ("jdbc:postgresql://h/d?user=u&sslmode=require&ssl=true", Mode::Require),
        ("jdbc:postgresql://h/d?user=u&ssl=true&sslmode=require", Mode::Require),
        ("postgres://u@h/d?sslmode=verify-full&ssl=true", Mode::VerifyFull),
        ("postgres://u@h/d?sslmode=require&ssl=false", Mode::Require),
        ("postgres://u@h/d?sslmode=prefer&ssl=true", Mode::Require),
        ("postgres://u@h/d?ssl=false", Mode::Disable),
    ] {
        assert_eq!(parse(text).0.tls.mode, mode, "{text}");
    }
    assert_eq!(with_env("postgres://u@h/d?ssl=true", &[("PGSSLMODE", "verify-full")]).0.tls.mode, Mode::VerifyFull);
}

#[test]
fn variables_fill_in_only_what_the_string_leaves_out() {
    let env = [("PGHOST", "eh"), ("PGPORT", "9"), ("PGUSER", "eu"), ("PGPASSWORD", "ep"), ("PGDATABASE", "ed")];
    assert_eq!(summary(&with_env("postgres://", &env)), "eu|ep|eh:9|ed");
    assert_eq!(summary(&with_env("postgres://u:p@h:1/d", &env)), "u|p|h:1|d");
    assert_eq!(with_env("host=h", &[("PGSSLMODE", "require")]).0.tls.mode, Mode::Require);
    assert_eq!(with_env("host=h", &[("PGHOSTADDR", "127.0.0.2")]).0.endpoints[0].address, None);
}

#[test]
fn a_dead_peer_is_noticed_soon_unless_the_string_says_otherwise() {
    let target = parse("host=h");
    assert_eq!(target.0.timeout, Some(Duration::from_secs(10)));
    assert_eq!(target.0.config.get_keepalives_idle(), Duration::from_secs(10));
    assert_eq!(target.0.config.get_tcp_user_timeout(), Some(&Duration::from_secs(25)));

    let target = parse("host=h connect_timeout=0 tcp_user_timeout=1500 keepalives=0 keepalives_count=7");
    assert_eq!(target.0.timeout, None);
    assert_eq!(target.0.config.get_tcp_user_timeout(), Some(&Duration::from_millis(1500)));
    assert_eq!((target.0.config.get_keepalives(), target.0.config.get_keepalives_retries()), (false, Some(7)));
}

#[test]
fn public_authorities_are_trusted_only_with_the_name_checked() {
    for text in ["host=h sslrootcert=system", "host=h sslmode=verify-full"] {
        let target = parse(text);
        assert_eq!((target.0.tls.mode, &target.0.tls.roots), (Mode::VerifyFull, &Roots::System));
    }
    assert!(refusal("host=h sslrootcert=system sslmode=require").contains("needs sslmode=verify-full"));
    assert!(refusal("host=h sslmode=verify-ca").contains("needs sslrootcert"));
}

#[test]
fn a_root_certificate_in_the_home_folder_is_used() {
    let home = tempfile::tempdir().unwrap();
    let root = home.path().join(".postgresql/root.crt");
    std::fs::create_dir(root.parent().unwrap()).unwrap();
    std::fs::write(&root, "").unwrap();
    let target = with_env("host=h sslmode=require", &[("HOME", home.path().to_str().unwrap())]);
    assert_eq!(target.0.tls.roots, Roots::File(root));
}

#[test]
fn a_refusal_names_the_fault_and_never_the_password() {
    for (text, fault) in [
        ("", "empty"),
        ("mysql://u:hunter2@h/d", "postgres://"),
        ("u:hunter2@h/d", "key=value"),
        ("postgres://u:hunter2/x@h/d", "%2F"),
        ("postgres://u:hunter2", "port"),
        ("postgres://u:hunter2%ff@h", "%25"),
        ("postgres://u:hunter2@h:70000", "port"),
        ("postgres://u:hunter2@[::1", "IPv6"),
        ("postgres://u:hunter2@h?sslmod=require", "\"sslmod\""),
        ("postgres://u:hunter2@h?sslmode=yes", "verify-full"),
        ("postgres://h?password=a&hunter2", "%26"),
        ("postgres://h?password=a&hunter2=b", "escape it"),
        ("password=a hunter2", "quotes"),
        ("password='hunter2", "closing"),
        ("host=a,b,c port=1,2", "one for each host"),
        ("host=h connect_timeout=soon", "connect_timeout"),
        ("host=h gssencmode=require", "gssencmode"),
        ("host=h sslnegotiation=direct", "sslmode=require"),
        ("service=main", "not supported"),
    ] {
        let message = refusal(text);
        assert!(message.contains(fault) && !message.contains("hunter2"), "{text}: {message}");
    }
}

#[test]
fn debug_output_hides_the_password() {
    let target = parse("postgres://u:hunter2@somewhere/d");
    let shown = format!("{target:?} {:?}", target.manager());
    assert!(shown.contains("somewhere") && !shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
}

#[cfg(unix)]
#[test]
fn the_password_file_gives_its_first_match_if_it_is_private() {
    use std::os::unix::fs::PermissionsExt;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "#h:*:*:*:comment\nh:1:*:other:no\nh:*:d:u:a\\:b\\\\\n*:*:*:*:last\n").unwrap();
    let lookup = |host| super::passfile::lookup(file.path(), [host, "1", "d", "u"]);
    assert_eq!((lookup("h").unwrap(), lookup("i").unwrap()), ("a:b\\".to_owned(), "last".to_owned()));
    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o644)).unwrap();
    assert_eq!(lookup("h"), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_password_survives_both_kinds_of_escaping(password in "[ -~é\t]{1,24}") {
        let escaped = percent_encoding::utf8_percent_encode(&password, percent_encoding::NON_ALPHANUMERIC);
        let quoted = password.replace('\\', r"\\").replace('\'', r"\'");
        for text in [format!("postgres://u:{escaped}@h/d"), format!("user=u password='{quoted}' host=h dbname=d")] {
            prop_assert_eq!(summary(&parse(&text)), format!("u|{password}|h:5432|d"));
        }
    }

    #[test]
    fn no_string_makes_the_parser_panic(text in r"(postgres://|host=)?[\[\]@:/?&=%,'\\ aé0]{0,16}") {
        let _ = Target::parse_with(&text, |_| None);
    }
}
