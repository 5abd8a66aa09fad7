//! CSV that is safe to open in a spreadsheet, and CSV that has been saved from one.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord, StringRecordsIntoIter, Trim};
use serde::Serialize;
use serde_json::{Map, Value};

/// A spreadsheet runs a cell that starts with one of these as a formula.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// The header must be within this many lines of the top.
const MAX_TITLE_LINES: usize = 20;
const DELIMITERS: [u8; 4] = *b",;\t|";

pub fn row(item: &impl Serialize, columns: &[&str]) -> String {
    let item = serde_json::to_value(item).unwrap_or_default();
    let cells: Vec<_> = columns.iter().map(|column| cell(&item[column])).collect();
    cells.join(",")
}

fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::Bool(_) | Value::Number(_) => return value.to_string(),
        Value::String(text) if text.trim_start_matches(['\'', ' ']).starts_with(FORMULA_STARTS) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => return String::new(),
        Value::Object(fields) if fields.is_empty() => return String::new(),
        Value::Array(_) | Value::Object(_) => value.to_string(),
    };
    // Some spreadsheets split at semicolons or tabs.
    if text.contains([',', ';', '"', '\n', '\r', '\t']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

pub struct CsvRow {
    /// The line that the row starts on.
    pub line: u64,
    /// The cells by column, or why they cannot be read.
    pub cells: Result<Map<String, Value>, String>,
}

/// The header is the first line that names one of `keys`, under any usual delimiter. Its names
/// are matched to `columns` in any letter case and spacing. Empty rows are left out.
pub fn read(text: &str, keys: &[&str], columns: &[&'static str]) -> Result<Vec<CsvRow>, String> {
    let text = if text.contains('\n') { text.into() } else { Cow::from(text.replace('\r', "\n")) };
    let mut start = 0;
    for (skipped, line) in (0..).zip(text.split_inclusive('\n').take(MAX_TITLE_LINES)) {
        for delimiter in DELIMITERS {
            let mut records = records(&text[start..], delimiter);
            let Some(Ok(first)) = records.next().filter(|_| !line.trim().is_empty()) else {
                continue;
            };
            let header: Vec<_> = first.iter().map(|name| column_named(name, columns)).collect();
            let known: Vec<_> = header.iter().flatten().collect();
            if known.len() >= 2 && known.iter().any(|column| keys.contains(column)) {
                return read_rows(&header, records, skipped);
            }
        }
        start += line.len();
    }
    Err(format!(
        "No header found: a line must name the column {}, and at least one other",
        keys.join(" or ")
    ))
}

fn records(text: &str, delimiter: u8) -> StringRecordsIntoIter<&[u8]> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes())
        .into_records()
}

fn column_named(name: &str, columns: &[&'static str]) -> Option<&'static str> {
    let name = name.replace([' ', '_', '-', '\u{a0}'], "");
    columns.iter().copied().find(|column| name.eq_ignore_ascii_case(column))
}

/// `skipped` is the number of lines above the header.
fn read_rows(
    header: &[Option<&str>],
    records: StringRecordsIntoIter<&[u8]>,
    skipped: u64,
) -> Result<Vec<CsvRow>, String> {
    let known = || header.iter().flatten();
    let is_repeated = |column: &str| known().filter(|other| **other == column).count() > 1;
    if let Some(repeated) = known().find(|column| is_repeated(column)) {
        return Err(format!("The column {repeated} appears twice"));
    }
    let records = records.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
    let filled = records.iter().filter(|record| record.iter().any(|cell| !cell.is_empty()));
    let row = |record: &StringRecord| CsvRow {
        line: skipped + record.position().map_or(0, |position| position.line()),
        cells: cells(header, record),
    };
    Ok(filled.map(row).collect())
}

fn cells(header: &[Option<&str>], record: &StringRecord) -> Result<Map<String, Value>, String> {
    if record.len() < header.len() || record.iter().skip(header.len()).any(|cell| !cell.is_empty())
    {
        return Err(format!("it has {} cells, but the header has {}", record.len(), header.len()));
    }
    if record.iter().next_back().is_some_and(|last| last.contains('\n')) {
        return Err("its last cell runs on over other lines; is a quote left open?".into());
    }
    let unguarded = |cell: &str| {
        let guarded = cell
            .strip_prefix('\'')
            .filter(|rest| rest.trim_start_matches(['\'', ' ']).starts_with(FORMULA_STARTS));
        Value::from(Some(guarded.unwrap_or(cell)).filter(|text| !text.is_empty()))
    };
    let named = header.iter().zip(record);
    Ok(named.filter_map(|(column, cell)| Some(((*column)?.to_owned(), unguarded(cell)))).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const COLUMNS: &[&str] = &["keyHash", "name"];

    #[test]
    fn a_formula_is_written_as_text_and_read_back_as_it_was() {
        let written = row(&json!({"keyHash": "a", "name": "=1+1"}), COLUMNS);
        assert_eq!(written, "a,'=1+1");

        let rows = read(&format!("keyHash,name\n{written}"), &["keyHash"], COLUMNS).unwrap();
        assert_eq!(rows[0].cells.as_ref().unwrap()["name"], "=1+1");
    }

    #[test]
    fn the_header_is_found_under_a_title_and_with_any_delimiter() {
        let rows = read("My keys\nKey Hash;NAME\na;b\nc\n", &["keyHash"], COLUMNS).unwrap();

        assert_eq!(rows[0].line, 3);
        assert_eq!(rows[0].cells.as_ref().unwrap()["keyHash"], "a");
        assert!(rows[1].cells.is_err());
    }

    #[test]
    fn a_column_may_not_appear_twice() {
        assert!(read("keyHash,name,Name\na,b,c", &["keyHash"], COLUMNS).is_err());
    }
}
