use super::*;

fn load_bytes(bytes: &[u8]) -> (Option<Settings>, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let flags = Flags { config: Some(file.path().display().to_string()), ..Flags::default() };
    let (settings, diagnostics) = load(&flags, LoadMode::Wrap);
    (settings, diagnostics.to_string())
}

#[test]
fn every_example_loads_without_a_warning() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
    let configs = examples
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "json"));
    let loaded: Vec<_> = configs.map(|path| load_bytes(&std::fs::read(path).unwrap())).collect();

    assert!(!loaded.is_empty());
    for (settings, report) in loaded {
        assert!(settings.is_some() && report.is_empty(), "{report}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "{\n\"serverCommand\": \"x\", \"port\": 80,\n\"toolPricing\": {\"Café\": {\"creditsPerCall\": 0}}\n}";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let expected = format!("{:?}", load_bytes(clean.as_bytes()));

    for saved in [
        format!("\u{feff}\r\n{}\r\n\r\n", clean.replace('\n', "\r\n")).into_bytes(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace("port", "PORT").replace("creditsPerCall", "credits_per_call").into_bytes(),
        clean.replace("80", "\"80\"").replace(": 0", ": 0.0").into_bytes(),
    ] {
        assert_eq!(format!("{:?}", load_bytes(&saved)), expected);
    }
}

#[test]
fn a_fault_is_named_by_its_field_or_line() {
    for (fields, expected) in [
        (&br#""port": 1, "Port": 2"#[..], "[port] Appears more than once"),
        (br#""defaultCreditsPerCall": -1"#, "[defaultCreditsPerCall] It must be a whole number"),
        (
            br#""toolPricing": {"a": {"creditPerCall": 1}}"#,
            "[toolPricing.a.creditPerCall] Unknown, so ignored. The nearest name is \"creditsPerCall\"",
        ),
        (br#""toolPricing": {"a": {"public": true}}"#, "[toolPricing.a] A public tool must cost 0"),
        (br#""toolPricing": {"a": {}, "a": {}}"#, "[toolPricing] Entry 2 repeats"),
        (br#""freeMethods": ["*"]"#, "[freeMethods]"),
        (br#""remoteUrl": "http://x""#, "not both"),
        (br#""limits": {"jsonDepth": 0}"#, "[limits.jsonDepth] Invalid jsonDepth 0"),
        (b"\n\"name\": \"Caf\xe9\"", "line 2 is not valid UTF-8"),
        (b"\n\n", "is not valid JSON: key must be a string at line 3"),
    ] {
        let (_, report) = load_bytes(&[br#"{"serverCommand": "x", "#, fields, b"}"].concat());
        assert!(report.contains(expected), "{report}");
    }
}

#[test]
fn a_command_is_split_as_a_shell_would() {
    let flags =
        Flags { server: Some(r#"run "a b" 'c "d"' e\ f $HOME"#.into()), ..Flags::default() };

    let transport = load(&flags, LoadMode::Wrap).0.unwrap().servers.remove(0).transport;

    assert!(
        matches!(transport, Transport::Stdio { program, args } if program == "run" && args == ["a b", "c \"d\"", "e f", "$HOME"])
    );
}
