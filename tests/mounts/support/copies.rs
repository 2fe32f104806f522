//! Copies and backups of a pool's nodes and database.

use super::{Pool, Postgres};

impl Pool {
    /// Copies the nodes into a pool of directories called `name`, with the same metadata setting.
    #[track_caller]
    pub fn copy_to(&self, name: &str) {
        self.sh(&format!(
            r#"mkdir {name} {name}.mnt; cp -a pool/rack?/ {name}/
            sed -E '/^(address|keys) =/d; s|"[^"]*/pool/rack|"rack|g' pool/rackfs.toml >{name}/rackfs.toml"#
        ));
    }

    /// Runs a script while the pool `name` is mounted on `name.mnt`.
    #[track_caller]
    pub fn with_mounted(&self, name: &str, flags: &str, script: &str) -> String {
        self.sh(&format!(
            "mkdir -p {name}.mnt; rackfs mount {name} {name}.mnt {flags}
            trap 'until rackfs unmount {name}.mnt; do sleep 0.1; done' EXIT
            {script}"
        ))
    }

    /// Puts the directory `from` in a node's place. The node is left as `from`.
    #[track_caller]
    pub fn swap_in(&self, node: &str, from: &str) {
        let (path, from) = (self.node(node), self.path(from));
        let (here, exchange) = (nix::fcntl::AT_FDCWD, nix::fcntl::RenameFlags::RENAME_EXCHANGE);
        nix::fcntl::renameat2(here, &path, here, &from, exchange).unwrap();
    }

    /// Makes another config for the same nodes, as a second machine would have.
    #[track_caller]
    pub fn second_config(&self, name: &str) {
        self.sh(&format!(
            r#"mkdir {name}; sed -E "s|\"(rack[0-9])|\"$PWD/pool/\1|g" pool/rackfs.toml >{name}/rackfs.toml"#
        ));
    }

    /// The database's contents, without what differs from one dump to the next.
    #[track_caller]
    pub fn dump(&self, database: &Postgres) -> String {
        self.sh(&format!("pg_dump --no-owner {} | grep -vE '^[\\](un)?restrict '", database.url))
    }

    /// Puts a dump in place of all that the database at `url` holds.
    #[track_caller]
    pub fn load(&self, url: &str, dump: &str) {
        std::fs::write(self.path("dump.sql"), dump).unwrap();
        self.sh(&format!(
            "psql -Xq --set ON_ERROR_STOP=1 -c 'DROP SCHEMA IF EXISTS rackfs CASCADE' -f dump.sql {url}"
        ));
    }

    /// Loads a fixture's dump, and has its config name the database.
    #[track_caller]
    pub fn use_database(&self, Postgres { url, .. }: &Postgres) {
        self.load(url, &std::fs::read_to_string(self.path("database.sql")).unwrap());
        self.sh(&format!("sed -i 's|^metadata = .*|metadata = \"{url}\"|' pool/rackfs.toml"));
    }

    /// Runs a command that must be refused, and change nothing in the nodes or the database.
    #[track_caller]
    pub fn assert_refused_with(&self, database: &Postgres, command: &str, why: &str) {
        let before = self.dump(database);
        let line = self.refusal(command);
        assert!(line.contains(why), "`{command}` said: {line}");
        assert!(self.dump(database) == before, "`{command}` changed the database");
    }
}
