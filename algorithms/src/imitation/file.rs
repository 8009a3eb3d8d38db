//! Reads a user's file of demonstrations into samples.
//!
//! Its actions are those that the environment takes, so reading one is the inverse of [`Spaces::decode`].

use rollgrid_common::{ActionPart, ActionSpace, Error, Result, Spaces};
use rollgrid_series::{Row, Table};

/// A number may lie outside its bounds by this share of their distance, since files round their numbers.
const BOUND_TOLERANCE: f32 = 1e-3;

/// Gives a sample for each row: its observation, and its action on the environment's scale.
pub(super) fn read(bytes: &[u8], spaces: &Spaces) -> Result<Vec<f32>> {
    let table = Table::parse(bytes)?;
    let observation_columns = numbered_columns(&table, "observation", spaces.features())?;
    let action_columns = numbered_columns(&table, "action", spaces.decoded_width())?;
    let mut samples = Vec::new();
    for row in table.rows() {
        for &column in &observation_columns {
            samples.push(row.number(column)? as f32);
        }
        // The file does not say what was legal or who was in play, so everything counts as such.
        samples.extend(std::iter::repeat_n(1.0, spaces.mask_width));
        if spaces.has_agent_flags {
            samples.extend([1.0, 0.0].repeat(spaces.agents.len()));
        }
        encode_action(spaces, row, &action_columns, &mut samples)?;
    }
    Ok(samples)
}

/// Finds the columns `NAME_0` and on, of which there must be exactly `count`. A lone one may be called `NAME`.
fn numbered_columns(table: &Table, name: &str, count: usize) -> Result<Vec<usize>> {
    if table.find_column(&format!("{name}_{count}"))?.is_some() {
        return Err(Error::input(format!("there is a column `{name}_{count}`, but an {name} has {count} numbers"))
            .help("count the columns from 0, and record them in the environment that the spec names"));
    }
    match table.find_column(name)? {
        Some(column) if count == 1 => Ok(vec![column]),
        _ => (0..count).map(|index| table.column(&format!("{name}_{index}"))).collect(),
    }
}

/// Appends the action in `row` to `samples`.
fn encode_action(spaces: &Spaces, row: Row<'_>, columns: &[usize], samples: &mut Vec<f32>) -> Result<()> {
    match &spaces.action {
        &ActionSpace::Discrete(choices) if spaces.parts.is_empty() => {
            let whole_action = ActionPart { choices, start: 0, rounding: Default::default() };
            samples.push(read_option(row, columns[0], whole_action)? as f32);
        }
        ActionSpace::Continuous(bounds) => {
            for (placed, &column) in spaces.placed_parts().zip(columns) {
                let bounds = &bounds[placed.action];
                if placed.part.choices == 0 {
                    samples.push(read_number(row, column, bounds[0])?);
                    continue;
                }
                let chosen = read_option(row, column, placed.part)?;
                let score = |(option, &(low, high)): (usize, &(f32, f32))| if option == chosen { high } else { low };
                samples.extend(bounds.iter().enumerate().map(score));
            }
        }
        _ => {
            let mut combination = 0;
            for (&part, &column) in spaces.parts.iter().zip(columns) {
                combination = combination * part.choices + read_option(row, column, part)?;
            }
            samples.push(combination as f32);
        }
    }
    Ok(())
}

/// Gives the index of the option that a cell names.
fn read_option(row: Row<'_>, column: usize, part: ActionPart) -> Result<usize> {
    let index = row.number(column)? - f64::from(part.start);
    if index.fract() != 0.0 || !(0.0..part.choices as f64).contains(&index) {
        let last = i64::from(part.start) + part.choices as i64 - 1;
        return Err(row
            .error(column, "is not an action")
            .help(format!("use a whole number from {} to {last}", part.start)));
    }
    Ok(index as usize)
}

fn read_number(row: Row<'_>, column: usize, (low, high): (f32, f32)) -> Result<f32> {
    let number = row.number(column)? as f32;
    let tolerance = BOUND_TOLERANCE * (high - low).min(1e3);
    if number < low - tolerance || number > high + tolerance {
        let next_step = format!("give actions as the environment takes them, here from {low:e} to {high:e}");
        return Err(row.error(column, "is outside the action's bounds").help(next_step.replace("e0", "")));
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use rollgrid_common::Rounding;

    use super::*;

    #[test]
    fn an_action_that_was_read_decodes_to_what_the_file_says() {
        let part = |choices, start| ActionPart { choices, start, rounding: Rounding::None };
        let mixed =
            Spaces::new(1, ActionSpace::Continuous(vec![(-1.0, 1.0); 4])).with_parts(vec![part(3, 5), part(0, 0)]);
        let combined = Spaces::new(1, ActionSpace::Discrete(6)).with_parts(vec![part(3, 5), part(2, 0)]);
        for spaces in [mixed.clone(), mixed.with_masks(), combined] {
            let samples = read(b"observation,action_0,action_1\n0.5,6,1\n0.25,7,0\n", &spaces).unwrap();
            let mut decoded = Vec::new();
            for sample in samples.chunks_exact(spaces.observation + spaces.action.width()) {
                let (observation, action) = sample.split_at(spaces.observation);
                spaces.decode(action, observation, &mut decoded);
            }
            assert_eq!(decoded, [6.0, 1.0, 7.0, 0.0]);
        }
    }
}
