//! A ranking as a table, and as a page with the papers' plots drawn for this deployment.

use super::model::{Model, ignored, shortfalls};
use super::*;
use crate::config::ClusterFile;
use crate::html;
use plotters::prelude::*;

type Series = (String, Vec<(f64, f64)>);

pub const HEADS: [&str; 7] =
    ["Scheme", "Nines", "Down a year", "Against majority", "Writes down", "Survives", "Copies"];
pub const LEGEND: &str =
    "Survives: sites failing at once / in turn. Copies: fewest disks that hold an acknowledged write.";

pub fn rows(ranking: &Ranking) -> Vec<Vec<String>> {
    let majority = ranking
        .ranking
        .iter()
        .find(|each| each.scheme == crate::quorum::Scheme::Majority)
        .map_or(0.0, |each| each.unavailability);
    let row = |(candidate, comparable): (&Candidate, bool)| {
        let (ours, figures) = (candidate.unavailability, &candidate.evaluation);
        let times = |ratio: f64| if ratio < 1e4 { format!("{ratio:.2}") } else { format!("{ratio:.1e}") };
        let against = match () {
            () if !comparable => "not comparable".to_owned(),
            () if beats(ours, majority) => format!("{}x better", times(majority / ours.max(1e-300))),
            () if beats(majority, ours) => format!("{}x worse", times(ours / majority.max(1e-300))),
            () => "same".to_owned(),
        };
        let survives = format!("{} / {}", figures.failures_survived, figures.failures_survived_in_turn);
        vec![
            candidate.scheme.to_string(),
            format!("{:.2}", nines(ours)),
            downtime(ours),
            against,
            downtime(figures.write_unavailability),
            survives,
            figures.fewest_copies.to_string(),
        ]
    };
    let mut rows = ranking
        .ranking
        .iter()
        .map(|each| (each, true))
        .chain(ranking.not_comparable.iter().map(|each| (each, false)))
        .map(row)
        .collect::<Vec<_>>();
    if !ranking.not_comparable.is_empty() {
        rows.insert(ranking.ranking.len(), vec![String::new(); HEADS.len()]);
    }
    rows
}

pub fn page(cluster: &ClusterFile, goal: Goal, ranking: &Ranking) -> Result<String, PlanError> {
    let model = Model { zones: Vec::new(), ..Model::of(cluster)? };
    let policies = ranking.ranking.iter().chain(&ranking.not_comparable).map(|each| &each.evaluation.policy);
    let mut body = html::each("p", &ranking.explanation);
    body += &format!("<h2>Ranking, with {}% reads</h2>", (goal.read_fraction.up() * 1e5).round() / 1e3);
    body += &(html::table(&HEADS, rows(ranking)) + &html::each("p", [LEGEND]));
    body += &format!("<h2>Policies</h2><ul>{}</ul>", html::each("li", policies));
    let notes = ranking.notes.iter().cloned().chain(ignored(cluster, "Each plot below"));
    body += &Some(html::each("li", notes))
        .filter(|notes| !notes.is_empty())
        .map(|notes| format!("<h2>Notes</h2><ul>{notes}</ul>"))
        .unwrap_or_default();
    for (title, caption, axes, series) in
        [by_read_fraction(&model, goal), by_repair_rate(&model, goal)?, by_fleet_size(&model, goal)]
    {
        let drawing = plot(axes, &series).map_err(|error| PlanError(format!("a plot cannot be drawn: {error}")))?;
        body += &(html::each("h2", [title]) + &html::each("p", [caption]) + &drawing);
    }
    Ok(html::page(&format!("Quorum plan for {} sites", cluster.sites.len()), &body))
}

type Figure = (&'static str, String, [&'static str; 2], Vec<Series>);

fn majority_unavailability(model: &Model) -> f64 {
    shortfalls(&model.vote_sums(&vec![1; model.sites.len()]))[model.sites.len() / 2 + 1]
}

fn by_read_fraction(model: &Model, goal: Goal) -> Figure {
    let fractions = [0.0, 0.25, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999];
    let series = |name: &str, unavailability: &dyn Fn(&Goal) -> f64| {
        let point = |fraction: f64| {
            Some((fraction, nines(unavailability(&Goal { read_fraction: Probability::new(fraction)?, ..goal }))))
        };
        (name.to_owned(), fractions.into_iter().filter_map(point).collect())
    };
    let all = vec![
        series("majority", &|_| majority_unavailability(model)),
        series("binary votes", &|goal| votes::binary(&model.sites, goal).unavailability),
        series("integer votes", &|goal| votes::integer(&model.sites, goal).unavailability),
    ];
    (
        "What votes gain",
        "The best votes for these sites at each share of reads, after Chang and Yuan (2000).".to_owned(),
        ["Share of reads", "Nines"],
        all,
    )
}

fn by_repair_rate(model: &Model, goal: Goal) -> Result<Figure, PlanError> {
    let size = model.sites.len();
    let down = (model.sites.iter().map(|site| site.down()).sum::<f64>() / size as f64).clamp(1e-9, 0.5);
    let (own, mut all): (f64, Vec<Series>) = (((1.0 - down) / down).log10(), Vec::new());
    for exponent in (0..=10).map(|step| f64::from(step) / 10.0 * (own + 0.5)) {
        let comparison = compare::compare_rates(&vec![(1.0, 10f64.powf(exponent)); size], goal.min_sites)?;
        all.resize(comparison.schemes.len(), Series::default());
        for (series, (scheme, prediction)) in all.iter_mut().zip(comparison.schemes) {
            series.0 = scheme.to_string();
            series.1.push((exponent, nines(prediction.write_unavailability)));
        }
    }
    let caption = format!(
        "Write availability of {size} like sites, after Jajodia and Mutchler. On average these sites stand at {own:.2}."
    );
    Ok(("What dynamic voting gains", caption, ["log10 of mttf / mttr", "Nines"], all))
}

fn by_fleet_size(model: &Model, goal: Goal) -> Figure {
    let down = majority_unavailability(model).clamp(1e-30, 0.1);
    let plan =
        cheapest(Probability::from_odds(1.0 - down, down), goal, model.sites.len().max(12), CostFunction::Odds(1.0));
    let rows = plan.map(|plan| plan.rows).unwrap_or_default();
    let series = |name: &str, cost: fn(&Fleet) -> Option<f64>| {
        (name.to_owned(), rows.iter().filter_map(|row| Some((row.servers as f64, cost(row)?.log10()))).collect())
    };
    let caption = format!(
        "The least cost of like servers that reach {:.2} nines, after Chang and Yuan (1999), if a server of availability p costs p / (1 - p). \
         The command quorate plan cost takes real prices.",
        nines(down)
    );
    (
        "What more servers save",
        caption,
        ["Servers", "log10 of cost"],
        vec![series("majority", |row| row.majority_cost), series("best quorums", |row| Some(row.cost))],
    )
}

fn plot([across, upward]: [&str; 2], all: &[Series]) -> Result<String, Box<dyn std::error::Error>> {
    const COLOURS: [RGBColor; 4] =
        [RGBColor(90, 90, 90), RGBColor(230, 159, 0), RGBColor(0, 114, 178), RGBColor(0, 158, 115)];
    let span = |axis: fn(&(f64, f64)) -> f64, room: f64| {
        let (least, most) = all
            .iter()
            .flat_map(|series| &series.1)
            .map(axis)
            .fold((f64::MAX, 0.0f64), |(least, most), value| (least.min(value), most.max(value)));
        least.min(most) - room..most + room + 0.01
    };
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (900, 340)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(45)
            .y_label_area_size(55)
            .build_cartesian_2d(span(|point| point.0, 0.0), span(|point| point.1, 0.2))?;
        chart
            .configure_mesh()
            .x_desc(across)
            .y_desc(upward)
            .label_style(("sans-serif", 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        // Lines often coincide, so the earlier ones are wider and show from under the later.
        for (index, ((name, points), colour)) in all.iter().zip(COLOURS).enumerate() {
            let style = colour.stroke_width(2 * (all.len() - index) as u32);
            chart
                .draw_series(LineSeries::new(points.iter().copied(), style))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperMiddle)
            .label_font(("sans-serif", 16))
            .background_style(WHITE.mix(0.85))
            .draw()?;
        area.present()?;
    }
    Ok(svg)
}
