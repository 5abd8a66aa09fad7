//! CSV that is safe to open in a spreadsheet, and CSV that has been saved from one.

use csv::{ReaderBuilder, StringRecord, Trim};
use serde::Serialize;
use serde_json::{Map, Value};

/// A spreadsheet runs a cell that starts with one of these as a formula.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// Lines above the header that are looked through.
const TITLE_LINES: usize = 20;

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

/// A row's cells by column, or why it cannot be read, with the line that it starts on.
pub type ReadRow = (u64, Result<Map<String, Value>, String>);

/// The header is the first line that names one of `keys`, under any usual delimiter. Its names
/// are matched to `columns` in any letter case and spacing. Empty rows and cells are left out.
pub fn read(text: &str, keys: &[&str], columns: &[&'static str]) -> Result<Vec<ReadRow>, String> {
    let known = |name: &str| {
        columns
            .iter()
            .copied()
            .find(|column| name.replace([' ', '_', '-', '\u{a0}'], "").eq_ignore_ascii_case(column))
    };
    let text = if text.contains('\n') {
        text.into()
    } else {
        std::borrow::Cow::from(text.replace('\r', "\n"))
    };
    let mut start = 0;
    for (skipped, line) in text.split_inclusive('\n').enumerate().take(TITLE_LINES) {
        for delimiter in *b",;\t|" {
            let mut builder = ReaderBuilder::new();
            let mut records = builder
                .delimiter(delimiter)
                .has_headers(false)
                .flexible(true)
                .trim(Trim::All)
                .from_reader(text[start..].as_bytes())
                .into_records();
            let Some(Ok(header)) = records.next().filter(|_| !line.trim().is_empty()) else {
                continue;
            };
            let header: Vec<_> = header.iter().map(known).collect();
            if header.iter().flatten().count() < 2
                || !header.iter().flatten().any(|column| keys.contains(column))
            {
                continue;
            }
            if let Some(twice) = header
                .iter()
                .flatten()
                .find(|column| header.iter().flatten().filter(|other| other == column).count() > 1)
            {
                return Err(format!("The column {twice} appears twice"));
            }
            let records =
                records.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
            let rows = records.iter().filter(|record| record.iter().any(|cell| !cell.is_empty()));
            return Ok(rows
                .map(|record| {
                    (
                        skipped as u64 + record.position().map_or(0, |at| at.line()),
                        cells(&header, record),
                    )
                })
                .collect());
        }
        start += line.len();
    }
    Err(format!(
        "No header found: a line must name the column {}, and at least one other",
        keys.join(" or ")
    ))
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
