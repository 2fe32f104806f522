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

fn main() -> io::Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| text.parse::<usize>().map_err(io::Error::other);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sync-rounds", directory, seconds] => sync_rounds(directory.as_ref(), number(seconds)?),
        ["files", directory, per_directory] => files(directory.as_ref(), number(per_directory)?),
        _ => {
            eprintln!("this is a part of benches/filesystem/run.sh; run that");
            Ok(())
        }
    }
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

/// Creates a million files, and prints what operations cost at 100,000 and at the end.
fn files(root: &Path, per_directory: usize) -> io::Result<()> {
    let directory = |number: usize| root.join(format!("d{}", number / per_directory));
    let path = |number: usize| directory(number).join(format!("file-{number:07}"));
    let mut lines = Vec::new();
    for range in [0..100_000_usize, 100_000..1_000_000] {
        let count = range.end;
        for number in range {
            if number.is_multiple_of(per_directory) {
                fs::create_dir(directory(number))?;
            }
            fs::write(path(number), [1; 100])?;
        }
        // A stride that shares no factor with the count scatters the samples and repeats none.
        let samples: Vec<PathBuf> = (0..SAMPLES).map(|index| path(index * 7919 % count)).collect();
        let mut time = |name: &str, operation: &dyn Fn(&Path) -> io::Result<()>| {
            // Dropping the kernel's names makes the daemon look each one up. The pause lets it
            // take in the kernel's notice that they are forgotten.
            fs::write("/proc/sys/vm/drop_caches", "2")?;
            thread::sleep(Duration::from_secs(1));
            let started = Instant::now();
            samples.iter().try_for_each(|path| operation(path))?;
            let microseconds = started.elapsed().as_secs_f64() * 1e6 / SAMPLES as f64;
            lines.push(format!("{name}_us at_{count} {microseconds}"));
            io::Result::Ok(())
        };
        time("stat", &|path| fs::metadata(path).map(drop))?;
        time("rename", &|path| fs::rename(path, path.with_extension("old")))?;
        time("delete", &|path| fs::remove_file(path.with_extension("old")))?;
        time("create", &|path| fs::write(path, [1; 100]))?;
    }
    // The larger count comes first, so that the report divides it by the smaller.
    lines.iter().rev().for_each(|line| println!("{line}"));
    Ok(())
}
