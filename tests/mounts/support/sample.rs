//! A small mixture of files, for tests that need something to lose.

use std::fs;

use super::{MIB, Pool, check, put};

/// From nothing to more than a full stripe.
const LENGTHS: [usize; 6] = [0, 1, 4096, 70_001, MIB + 1, 9 * MIB];

impl Pool {
    /// The default pool, not mounted, with the sample in it.
    #[track_caller]
    pub fn with_sample() -> Self {
        Self::init("").filled()
    }

    /// Mounts, writes the sample and unmounts.
    #[track_caller]
    pub fn filled(self) -> Self {
        self.mount("");
        fs::create_dir(self.at("sample")).unwrap();
        for length in LENGTHS {
            put(self.at(format!("sample/{length}")), length as u64, length);
        }
        self.unmount();
        self
    }

    #[track_caller]
    pub fn check_sample(&self) {
        assert_eq!(fs::read_dir(self.at("sample")).unwrap().count(), LENGTHS.len());
        for length in LENGTHS {
            check(self.at(format!("sample/{length}")), length as u64, length);
        }
    }

    /// Makes `tree` in the scratch directory: source code, and the odd things a real tree has.
    pub fn make_tree(&self) {
        self.sh(r#"
            mkdir -p tree/empty 'tree/with space/ünï'
            cp -r "$REPOSITORY"/{src,docs} tree/
            ln -s ../src/lib.rs tree/docs/link
            ln tree/src/lib.rs tree/hard
            touch -d '2001-02-03 04:05:06.123456789' 'tree/with space/ünï/old'
            chmod 640 tree/hard
        "#);
    }
}
