//! Headless Chromium, driven over WebDriver.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Child;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use serde_json::{Value, json};

use super::{Scratch, eventually};

pub struct Browser<'a> {
    scratch: &'a Scratch,
    driver: Child,
    url: String,
}

impl<'a> Browser<'a> {
    /// It can resolve no name, so it reaches nothing but loopback.
    pub fn open(scratch: &'a Scratch, url: &str) -> Self {
        let (log, mut command) = (scratch.path("driver.log"), scratch.command("timeout"));
        command.args(["600", "chromedriver", "--port=0"]).stdout(File::create(&log).unwrap());
        command.env("TMPDIR", scratch.path("")).env("HOME", scratch.path(""));
        let driver = command.process_group(0).spawn().unwrap();
        let mut browser = Self { scratch, driver, url: String::new() };
        eventually("the driver has started", || {
            let log = fs::read_to_string(&log).unwrap();
            let port =
                log.split("successfully on port ").nth(1).and_then(|rest| rest.split_once('.'));
            port.map(|(port, _)| browser.url = format!("http://127.0.0.1:{port}/session")).is_some()
        });
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({"alwaysMatch": {"goog:chromeOptions": {"args": flags}}});
        let session = browser.post("", json!({"capabilities": wanted}));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let mut curl = self.scratch.command("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "-d",
            &body.to_string(),
            &format!("{}{path}", self.url),
        ]);
        let answer: Value = serde_json::from_slice(&curl.output().unwrap().stdout).unwrap();
        assert!(answer["value"].get("error").is_none(), "{answer}");
        answer["value"].clone()
    }

    /// The value of an expression of JavaScript.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// What is shown of the first element that a selector finds, if there is one.
    #[track_caller]
    pub fn text(&self, selector: &str) -> String {
        let text =
            self.evaluate(&format!("document.querySelector({})?.innerText", json!(selector)));
        text.as_str().unwrap_or_default().into()
    }

    pub fn emulate_phone(&self) {
        let screen = json!({"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": true});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen}),
        );
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        self.scratch.run(&format!("curl -s --noproxy '*' --max-time 30 -X DELETE '{}'", self.url));
        killpg(Pid::from_raw(self.driver.id() as i32), Signal::SIGKILL).ok();
        self.driver.wait().ok();
    }
}
