//! The loads of `run.sh` that no standard tool makes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const NODES: usize = 12;
const SAMPLES: usize = 10_000;
const SAMPLES_PER_TURN: usize = 100;

fn main() -> io::Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| text.parse::<usize>().map_err(io::Error::other);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sync-rounds", directory, seconds] => sync_rounds(directory.as_ref(), number(seconds)?),
        ["side-by-side", left, right] => write_side_by_side([left, right]),
        ["files", large, small, per_directory] => {
            let per_directory = number(per_directory)?;
            let trees = [(large, 1_000_000), (small, 100_000)].map(|(root, count)| Tree {
                root: root.into(),
                count,
                per_directory,
            });
            trees.iter().try_for_each(Tree::fill)?;
            compare(&trees, ["at_1000000", "at_100000"])
        }
        ["fill", root, count] => Tree::usual(root, number(count)?).fill(),
        ["compare", with, without, count] => {
            let count = number(count)?;
            compare(&[with, without].map(|root| Tree::usual(root, count)), ["with", "without"])
        }
        _ => {
            eprintln!("this is a part of benches/filesystem/run.sh; run that");
            Ok(())
        }
    }
}

/// Writes 32 MiB to each of two files, 4 KiB to each in turn, and syncs them.
fn write_side_by_side(paths: [&str; 2]) -> io::Result<()> {
    let mut files = [File::create(paths[0])?, File::create(paths[1])?];
    for turn in 0..2 * 8192 {
        files[turn % 2].write_all(&[turn as u8; 4096])?;
    }
    files.iter().try_for_each(File::sync_all)
}

/// Prints how often a second twelve threads can each append 4 KiB to a file and sync it, all
/// waiting for the slowest. No filesystem that commits to twelve nodes can do better.
fn sync_rounds(directory: &Path, seconds: usize) -> io::Result<()> {
    let paths: Vec<_> = (0..NODES).map(|node| directory.join(format!("sync{node}"))).collect();
    let (barrier, is_over) = (Barrier::new(NODES + 1), AtomicBool::new(false));
    let (started, mut rounds) = (Instant::now(), 0);
    thread::scope(|scope| {
        for path in &paths {
            scope.spawn(|| {
                let mut file = File::create(&*path).expect("the directory is writable");
                while (barrier.wait(), !is_over.load(Ordering::Relaxed)).1 {
                    file.write_all(&[1; 4096]).and_then(|()| file.sync_data()).expect("it syncs");
                    barrier.wait();
                }
            });
        }
        while started.elapsed() < Duration::from_secs(seconds as u64) {
            barrier.wait();
            barrier.wait();
            rounds += 1;
        }
        is_over.store(true, Ordering::Relaxed);
        barrier.wait();
    });
    println!("{}", f64::from(rounds) / started.elapsed().as_secs_f64());
    paths.iter().try_for_each(fs::remove_file)
}

/// Prints what operations cost in each tree. They take short turns, so that the machine's drift
/// falls on both alike.
fn compare(trees: &[Tree; 2], subjects: [&str; 2]) -> io::Result<()> {
    let samples = trees.each_ref().map(Tree::samples);
    let time = |name: &str, operation: &dyn Fn(&Path) -> io::Result<()>| {
        // Dropping the kernel's names makes the daemons look each one up. The pause lets them
        // take in the kernel's notice that they are forgotten.
        fs::write("/proc/sys/vm/drop_caches", "2")?;
        thread::sleep(Duration::from_secs(1));
        let mut totals = [Duration::ZERO; 2];
        for first in (0..SAMPLES).step_by(SAMPLES_PER_TURN) {
            for (paths, total) in samples.iter().zip(&mut totals) {
                let started = Instant::now();
                paths[first..][..SAMPLES_PER_TURN].iter().try_for_each(|path| operation(path))?;
                *total += started.elapsed();
            }
        }
        for (subject, total) in subjects.iter().zip(totals) {
            println!("{name}_us {subject} {}", total.as_secs_f64() * 1e6 / SAMPLES as f64);
        }
        io::Result::Ok(())
    };
    time("stat", &|path| fs::metadata(path).map(drop))?;
    time("read", &|path| fs::read(path).map(drop))?;
    time("overwrite", &|path| File::options().write(true).open(path)?.write_all(&[2; 50]))?;
    time("rename", &|path| fs::rename(path, path.with_extension("old")))?;
    time("delete", &|path| fs::remove_file(path.with_extension("old")))?;
    time("create", &|path| fs::write(path, [1; 100]))
}

/// Files of 100 bytes.
struct Tree {
    root: PathBuf,
    count: usize,
    per_directory: usize,
}

impl Tree {
    fn usual(root: &str, count: usize) -> Self {
        Self { root: root.into(), count, per_directory: 1000 }
    }

    fn directory(&self, number: usize) -> PathBuf {
        self.root.join(format!("d{}", number / self.per_directory))
    }

    fn path(&self, number: usize) -> PathBuf {
        self.directory(number).join(format!("file-{number:07}"))
    }

    fn fill(&self) -> io::Result<()> {
        for number in 0..self.count {
            if number.is_multiple_of(self.per_directory) {
                fs::create_dir(self.directory(number))?;
            }
            fs::write(self.path(number), [1; 100])?;
        }
        Ok(())
    }

    /// A stride that shares no factor with the count scatters them and repeats none.
    fn samples(&self) -> Vec<PathBuf> {
        (0..SAMPLES).map(|index| self.path(index * 7919 % self.count)).collect()
    }
}
