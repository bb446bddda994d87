import { confirmThen } from "../action.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { bytes, moment, plural } from "../format.js";
import { button, card, choices, empty, facts, heading, input, muted } from "../parts.js";
import { formatsOf, formatted } from "../payload.js";
import { live } from "../poll.js";
import { remember } from "../route.js";
import { code } from "../text.js";
import { publishForm } from "./publish.js";
import { Tree } from "./tree.js";

const maxShown = 64_000;

function messageCard(message, preferred, { choose, remove }) {
  const formats = formatsOf(message);
  const format = formats.includes(preferred) ? preferred : formats[0];
  return card("Message",
    h("div", { class: "row" },
      choices("Format", formats.map((each) => [each, each]), format, choose),
      button("Delete", remove, { class: "danger" })),
    facts([
      ["Topic", code(message.topic)],
      ["QoS", String(message.qos)],
      ["Size", [bytes(message.size), message.truncated && muted(`, of which the first ${bytes(maxShown)} are shown`)]],
      ["Content type", message.content_type && code(message.content_type)],
      ["Expires", message.expires_at && moment(message.expires_at)],
    ]),
    formatted(message, format));
}

function filterForm(value, apply) {
  const box = input({ type: "search", value, placeholder: "Topic filter, such as plant/+/status", "aria-label": "Topic filter" });
  box.oninput = () => box.value || apply("");
  const onsubmit = (event) => {
    event.preventDefault();
    apply(box.value);
  };
  return h("form", { class: "toolbar", onsubmit }, box, h("button", {}, "Find"));
}

export function retainedView(signal, parameter) {
  const state = { topic: parameter("topic"), filter: parameter("filter") };
  let format;
  const pane = h("div", { class: "message" });

  function select(topic) {
    remember(Object.assign(state, { topic }));
    refreshMessage();
  }

  function remove(verb, subject, query) {
    confirmThen({ verb, subject, consequence: "This cannot be undone. Subscribers are not told." }, async () => {
      const { deleted } = await send("DELETE", "retained", query).finally(() => {
        tree.refresh();
        refreshMessage();
      });
      return `Deleted ${plural(deleted, "retained message")}.`;
    });
  }

  const tree = new Tree(signal, state, {
    select(topic) {
      select(topic);
      pane.scrollIntoView({ block: "nearest" });
    },
    // The filter a/# would also match the topic a, which the tree shows next to the branch and not in it.
    deleteBranch: (prefix) => remove("Delete branch", ["Every retained message under ", code(prefix, 300)], { filter: `${prefix}+/#` }),
  });

  const load = async (round) => state.topic && (await get("retained", { filter: state.topic, limit: 1, max_payload: maxShown }, round)).messages[0];

  function render(message) {
    if (!state.topic) return card("Message", null, empty("No message is chosen", "Choose a topic to see its payload."));
    if (!message) return card("Message", null, empty("Nothing is retained on this topic", code(state.topic, 300)));
    return messageCard(message, format, {
      choose(chosen) {
        format = chosen;
        refreshMessage();
      },
      remove: () => remove("Delete message", code(message.topic, 300), { topic: message.topic }),
    });
  }

  function setFilter(filter) {
    remember(Object.assign(state, { filter }));
    tree.setFilter(filter);
  }

  function published({ topic, retain }) {
    if (!retain || signal.aborted) return;
    tree.refresh(topic);
    select(topic);
  }

  const refreshMessage = live(pane, signal, 2000, load, render);
  return [
    heading("Retained messages", "The last message of each topic, which a new subscriber is sent"),
    h("div", { class: "columns" },
      h("section", { class: "card topics", "aria-label": "Topics" }, filterForm(state.filter, setFilter), tree.element),
      h("div", { class: "stack" }, pane, publishForm(published))),
  ];
}
