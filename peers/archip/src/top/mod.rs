//! `archip top`: the status as live rates.

mod rates;
mod view;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::Rect;
use ratatui::text::Line;
use ratatui::widgets::Widget;
use runtime::Shutdown;

use self::rates::Sample;
use self::view::View;
use crate::output::Format;
use crate::status::Status;

/// How soon a new sample or a signal is noticed. A key is noticed at once.
const TICK: Duration = Duration::from_millis(100);
const TEXT_WIDTH: u16 = 256;

#[derive(Debug, clap::Args)]
#[command(after_help = "Keys: q quits; the arrows scroll the volumes.\n\
    With --json, or into a pipe, it prints one interval and exits.\n\n\
    Example:\n  archip top --interval 2s")]
pub(crate) struct Args {
    /// The time over which each rate is taken
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    #[command(flatten)]
    format: Format,
}

fn parse_interval(text: &str) -> Result<Duration> {
    Some(runtime::parse_duration(text)?).filter(|&time| time >= TICK).context("give 100ms or more")
}

struct Sampler {
    run_dir: PathBuf,
    last: Status,
    taken: Instant,
}

impl Sampler {
    fn after(&mut self, wait: Duration) -> Result<Sample> {
        std::thread::sleep(wait);
        let (status, now) = (Status::fetch(&self.run_dir)?, Instant::now());
        let sample = Sample::between(&self.last, status.clone(), now - self.taken);
        (self.last, self.taken) = (status, now);
        Ok(sample)
    }
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> Result<()> {
    let (last, interval) = (Status::fetch(run_dir)?, args.interval);
    let mut sampler = Sampler { run_dir: run_dir.to_owned(), last, taken: Instant::now() };
    if args.format.json || !io::stdout().is_terminal() {
        return args.format.print(&sampler.after(interval)?, |sample| {
            let view = View { sample, trouble: None, scroll: 0 };
            as_text(&view, TEXT_WIDTH, view.heights(TEXT_WIDTH).iter().sum::<u16>() + 2)
        });
    }
    let first = sampler.after(TICK)?;
    // On a thread, so that a server that hangs does not take the keyboard with it.
    let (sender, samples) = mpsc::sync_channel(1);
    runtime::spawn("sampler", move || while sender.send(sampler.after(interval)).is_ok() {})?;
    let shutdown = Shutdown::on_signals()?;
    let shown = ratatui::try_init()
        .and_then(|mut terminal| show(&mut terminal, first, &samples, interval, &shutdown));
    let restored = ratatui::try_restore();
    shown.and(restored).context("cannot use the terminal; try `archip top | cat`")
}

fn show(
    terminal: &mut DefaultTerminal,
    mut sample: Sample,
    samples: &Receiver<Result<Sample>>,
    interval: Duration,
    shutdown: &Shutdown,
) -> io::Result<()> {
    let (mut trouble, mut scroll, mut heard) = (None, 0usize, Instant::now());
    while !shutdown.is_requested() {
        match samples.try_recv() {
            Ok(Ok(next)) => (sample, trouble, heard) = (next, None, Instant::now()),
            Ok(Err(error)) => (trouble, heard) = (Some(format!("{error:#}")), Instant::now()),
            Err(_) if heard.elapsed() > interval + Duration::from_secs(3) => {
                trouble = Some("the server does not answer".to_owned());
            }
            Err(_) => {}
        }
        scroll = scroll.min(sample.volumes.len().saturating_sub(1));
        let view = View { sample: &sample, trouble: trouble.as_deref(), scroll };
        terminal.draw(|frame| frame.render_widget(&view, frame.area()))?;
        if event::poll(TICK)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up | KeyCode::Char('k') => scroll = scroll.saturating_sub(1),
                KeyCode::Down | KeyCode::Char('j') => scroll += 1,
                KeyCode::PageUp => scroll = scroll.saturating_sub(10),
                KeyCode::PageDown => scroll += 10,
                _ => {}
            }
        }
    }
    Ok(())
}

/// The screen without its colours and bars.
fn as_text(view: &View<'_>, width: u16, height: u16) -> String {
    let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
    view.render(buffer.area, &mut buffer);
    let line = |y| {
        let (mut text, mut x) = (String::new(), 0);
        while let Some(cell) = buffer.cell((x, y)) {
            text += cell.symbol();
            // A wide character covers the next cell too.
            x += Line::from(cell.symbol()).width().max(1) as u16;
        }
        text.trim_end_matches([' ', '█', '░']).to_owned()
    };
    Vec::from_iter((0..height).map(line)).join("\n")
}
