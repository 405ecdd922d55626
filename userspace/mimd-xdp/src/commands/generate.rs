//! `mimd-xdp generate`

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use mimd_core::saved::Saved;

use crate::{
    cli::{Cli, Generated},
    exit::Exit,
    view,
};

pub(super) fn run(what: Generated) -> Result<Exit> {
    let mut text = Vec::new();
    let mut complete =
        |shell: Shell| clap_complete::generate(shell, &mut Cli::command(), "mimd-xdp", &mut text);
    match what {
        Generated::Bash => complete(Shell::Bash),
        Generated::Zsh => complete(Shell::Zsh),
        Generated::Fish => complete(Shell::Fish),
        Generated::Schema => text = Saved::json_schema().into(),
        Generated::Man => text = man_page()?.into(),
    }
    view::print(&String::from_utf8_lossy(&text))?;
    Ok(Exit::Measured)
}

/// One page, with a section for each command.
fn man_page() -> Result<String> {
    let section = |man: &Man,
                   render: fn(&Man, &mut dyn std::io::Write) -> std::io::Result<()>|
     -> Result<String> {
        let mut text = Vec::new();
        render(man, &mut text)?;
        Ok(String::from_utf8(text)?)
    };
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let (man, mut page) = (Man::new(root.clone()), String::new());
    for render in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ] {
        page += &section(&man, render)?;
    }
    for command in root.get_subcommands() {
        let man = Man::new(command.clone());
        page += &format!(".SH \"mimd\\-xdp {}\"\n", command.get_name());
        for render in [
            Man::render_description_section,
            Man::render_synopsis_section,
            Man::render_options_section,
        ] {
            page += &section(&man, render)?.replace(".SH ", ".SS ");
        }
    }
    page += &section(&man, Man::render_extra_section)?.replace(".SH EXTRA\n", ".SH NOTES\n.nf\n");
    Ok(page + ".fi\n.SH \"SEE ALSO\"\nThe manual in /usr/share/doc/mimd\\-xdp.\n")
}
