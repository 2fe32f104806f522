//! Reaching the database with what `psql` takes: URLs, keywords, variables, files and certificates.

use std::cell::Cell;
use std::fs;

use crate::support::*;

/// A server, and a home directory for its clients.
struct Client {
    scratch: Scratch,
    database: Postgres,
    pools: Cell<usize>,
}

impl Client {
    fn new() -> Self {
        Self { scratch: Scratch::new(), database: Postgres::start(), pools: Cell::new(0) }
    }

    /// With certificates from an authority `ca`, made by `issue NAME SUBJECT [EXTENSION]`.
    fn with_certificates(script: &str) -> Self {
        let client = Self::new();
        client.scratch.sh(&format!(
            r#"request() {{ openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $1.key -subj /CN=$2 "${{@:3}}"; }}
            self_sign() {{ request $1 $2 -x509 -days 2 -out $1.crt; }}
            issue() {{
                request $1 $2 ${{3:+-addext $3}} |
                    openssl x509 -req -CA ca.crt -CAkey ca.key -copy_extensions copy -days 2 -out $1.crt
            }}
            self_sign ca ca; self_sign other other
            {script}"#
        ));
        client
    }

    fn serve_with(&mut self, name: &str) {
        self.scratch.sh(&format!("cp {name}.crt cert.pem; cp {name}.key key.pem"));
        self.database.order(&format!("secure {}", self.scratch.path("").display()));
    }

    /// `$PORT` is the server's, and `$URL` leads to it by name.
    fn run(&self, script: &str) -> Outcome {
        self.scratch.run(&format!(
            "unset ${{!PG*}}; umask 077; export HOME=$PWD; PORT={}
            URL=postgres://rackfs@localhost:$PORT/rackfs; {script}",
            self.database.port
        ))
    }

    fn init(&self, preparation: &str, url: &str) -> Outcome {
        self.pools.set(self.pools.get() + 1);
        let pool = format!("pool{}", self.pools.get());
        self.run(&format!(
            "{preparation}\nrackfs init {pool} {pool}/a {pool}/b --metadata \"{url}\""
        ))
    }

    /// Returns the pool that was made.
    #[track_caller]
    fn both_connect(&self, preparation: &str, url: &str) -> String {
        let theirs = self.run(&format!("{preparation}\npsql -Xw \"{url}\" -c 'SELECT 1'"));
        assert_eq!(theirs.code, Some(0), "psql, {url}: {theirs:?}");
        let ours = self.init(preparation, url);
        assert_eq!(ours.code, Some(0), "{url}: {ours:?}");
        format!("pool{}", self.pools.get())
    }

    #[track_caller]
    fn refused(&self, preparation: &str, url: &str, why: &str) {
        let outcome = self.init(preparation, url);
        outcome.assert_refused(why);
        assert!(!outcome.stderr.contains("sesame"), "{url}: {outcome:?}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_forms_of_address_that_psql_takes() {
    let mut client = Client::new();
    client.database.order("rule local all rackfs trust");
    client.database.order(&format!("link {}", client.scratch.path("socket").display()));
    for url in [
        "postgresql://rackfs@localhost?port=$PORT",
        "postgres://rackfs@${PWD//\\//%2F}%2Fsocket:$PORT/rackfs?sslmode=require",
        "postgres://rackfs@127.0.0.3,127.0.0.1/rackfs?port=$PORT&target_session_attrs=primary",
        "$URL?sslmode=allow&gssencmode=disable&keepalives_count=2&client_encoding=LATIN1",
        "$URL?sslmode=prefer&options=-c%20work_mem%3D8MB",
        "host=$PWD/socket port = $PORT user='rackfs' application_name='it\\\\'s'",
        "hostaddr=127.0.0.1 port=$PORT user=rackfs",
    ] {
        client.both_connect("", url);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_pool_finds_its_database_again_whatever_the_variables_then_say() {
    let client = Client::new();
    let service = r"printf '# Ours\r\n[other]\nport=1\n[files]\r\nhost=127.0.0.1\r\nport=%s\nuser=guarded
        dbname=rackfs\npassword=open:sesame\n' $PORT >.pg_service.conf";
    let pools = [
        client
            .both_connect("export PGHOST=127.0.0.1 PGPORT=$PORT PGDATABASE=rackfs", "user=rackfs"),
        client.both_connect("export PGPORT=$PORT", "postgres://rackfs@127.0.0.1"),
        client.both_connect(&format!("{service}; export PGSERVICE=files PGPORT=1"), "postgres://"),
        client.both_connect("", "service=files"),
    ];
    for pool in pools {
        for variables in ["", "PGHOST=127.0.0.3 PGPORT=1 PGDATABASE=postgres PGSERVICE=other"] {
            let outcome = client.run(&format!("{variables} rackfs status {pool}"));
            assert_eq!(outcome.code, Some(0), "{pool}: {outcome:?}");
        }
    }
    assert_eq!(client.run("grep -r sesame pool*").code, Some(1));
    client.refused("", "service=absent", "\"absent\" is in none of");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_cannot_be_honoured_is_refused_by_name() {
    let client = Client::new();
    // Any authority will do, for a machine that has none of its own.
    let authority = rcgen::generate_simple_self_signed(["other".into()]).unwrap();
    fs::write(client.scratch.path("ca.crt"), authority.cert.pem()).unwrap();
    for (preparation, parameters, why) in [
        ("", "gssencmode=require", "gssencmode"),
        ("export PGGSSENCMODE=require", "", "PGGSSENCMODE"),
        ("export PGREQUIREAUTH=scram-sha-256", "", "PGREQUIREAUTH"),
        ("export PGSSLMODE=require", "", "TLS"),
        ("export PGREQUIRESSL=1", "", "TLS"),
        ("export PGCHANNELBINDING=require", "", "channel binding"),
        ("", "requirepeer=postgres", "requirepeer"),
        ("", "sslcertmode=require", "sslcertmode"),
        ("", "sslmode=verify", "verify-full"),
        ("", "sslmode=prefer&sslrootcert=absent.crt", "absent.crt"),
        ("", "sslmod=require", "sslmod"),
        ("", "sslpassword=sesame", "must not hold a password"),
        ("", "target_session_attrs=standby", "target_session_attrs"),
    ] {
        let preparation = format!("export PGSSLROOTCERT=ca.crt; {preparation}");
        client.refused(&preparation, &format!("$URL?{parameters}"), why);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn password_files_are_matched_for_each_host_and_read_again_after_a_refusal() {
    let mut client = Client::new();
    let url = "postgres://guarded@127.0.0.3:$PORT,127.0.0.1:$PORT/rackfs";
    let lines =
        r"printf '# caf\xe9\r\n127.0.0.3:*:*:*:wrong\r\n127.0.0.1:*:*:guarded:open\\:sesame\r\n'";
    client.both_connect(&format!("{lines} >named"), &format!("{url}?passfile=named"));
    client.refused("cp named .pgpass; chmod 644 .pgpass", url, "give it mode 600");
    client.refused(
        "chmod 600 .pgpass; echo '*:1:*:*:sesame' >.pgpass",
        url,
        "no line that matches",
    );
    client.refused("echo '*:*:*:*:sesame' >.pgpass", url, "with line 1 of");
    client.refused(r"echo '*:*:*:*:open\:sesame ' >.pgpass", url, "spaces count");
    let pool = client.both_connect("cp named .pgpass", url);

    assert_eq!(client.run(&format!("mkdir mnt; rackfs mount {pool} mnt")).code, Some(0));
    client.scratch.adopt_daemons_of(&pool);
    client.scratch.sh("echo '*:*:*:*:changed' >.pgpass");
    client.database.order("admin ALTER ROLE guarded PASSWORD 'changed'");
    client.database.order("restart");
    put(client.scratch.path("mnt/file"), 1, 1000);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_owner_of_a_ready_made_schema_needs_no_other_right() {
    let mut client = Client::new();
    client
        .database
        .order("admin CREATE ROLE tenant LOGIN; CREATE SCHEMA rackfs AUTHORIZATION tenant");
    client.database.order("rule host all tenant 127.0.0.1/32 trust");
    client.both_connect("", "$URL?user=tenant");
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_server_is_checked_as_far_as_sslmode_says() {
    let mut client = Client::with_certificates(
        r"issue named elsewhere subjectAltName=DNS:localhost
        issue misnamed localhost subjectAltName=DNS:elsewhere
        self_sign own localhost
        printf '[ca]\ndefault_ca=ours\n[ours]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n' >ca.cnf
        touch index; echo 01 >number
        authority() { openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key $@; }
        authority -gencrl -crldays 2 -out none.crl
        authority -revoke named.crt; authority -gencrl -crldays 2 -out named.crl",
    );
    let (full, authority) =
        ("$URL?sslmode=verify-full&sslrootcert", "$URL?sslmode=verify-ca&sslrootcert");
    client.serve_with("named");
    for url in [
        "$URL",
        "$URL?sslmode=allow",
        "$URL?sslmode=prefer",
        &format!("{full}=ca.crt&sslcrl=none.crl"),
    ] {
        client.both_connect("", url);
    }
    client
        .both_connect("export PGPASSWORD=open:sesame", "$URL?user=guarded&channel_binding=require");
    client.refused("", "$URL?sslmode=require", "sslrootcert=FILE");
    client.refused("", "$URL?sslmode=prefer&sslrootcert=system", "sslrootcert=FILE");
    client.refused("", "$URL?sslmode=disable", "no pg_hba.conf entry");
    client.refused("", &format!("{full}=ca.crt&sslcrl=named.crl"), "Revoked");

    client.serve_with("misnamed");
    client.both_connect("", &format!("{authority}=ca.crt"));
    client.refused("", &format!("{full}=ca.crt"), "not valid for name");
    client.refused("", &format!("{authority}=other.crt"), "UnknownIssuer");
    client.refused("", "$URL?sslmode=verify-ca", "certificate");

    client.serve_with("own");
    client.refused("", &format!("{authority}=other.crt"), "own certificate");
    client.refused("", &format!("{full}=own.crt&host=127.0.0.1"), "not valid for name");
    client.both_connect(
        "mkdir -p .postgresql; cp own.crt .postgresql/root.crt",
        "$URL?sslmode=verify-full",
    );
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_client_proves_who_it_is_with_a_certificate() {
    let mut client = Client::with_certificates(
        "issue server localhost subjectAltName=DNS:localhost; issue ours rackfs; issue theirs guarded
        openssl pkey -in ours.key -aes128 -passout pass:sesame -out locked.key; chmod 644 ca.crt",
    );
    client
        .database
        .order(&format!("set ssl_ca_file='{}'", client.scratch.path("ca.crt").display()));
    client.serve_with("server");
    client.database.order("rule hostssl all rackfs 127.0.0.0/8 cert");
    let url = |certificate: &str, key: &str| {
        format!("$URL?sslrootcert=ca.crt&sslcert={certificate}.crt&sslkey={key}.key")
    };
    client.refused("", "$URL?sslrootcert=ca.crt", "requires a valid client certificate");
    client.refused("", &url("theirs", "theirs"), "certificate authentication failed");
    client.refused("", &url("ours", "locked"), "without a passphrase");
    client.refused("", &url("server", "ours"), "is not the key of");
    client.refused("install -m 644 ours.key open.key", &url("ours", "open"), "give it mode 600");
    client.both_connect("export PGSSLCERT=ours.crt PGSSLKEY=ours.key", "$URL");
    let usual = "mkdir -p .postgresql; for kind in crt key; do cp ours.$kind .postgresql/postgresql.$kind; done";
    let pool =
        client.both_connect(usual, "$URL?sslrootcert=$PWD/ca.crt&ssl_max_protocol_version=TLSv1.2");
    assert_eq!(client.run(&format!("mkdir mnt; rackfs mount {pool} mnt")).code, Some(0));
    client.scratch.adopt_daemons_of(&pool);
    put(client.scratch.path("mnt/file"), 1, 1000);
}
