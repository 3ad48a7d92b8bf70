export const byId = (id) => document.getElementById(id);

// Children are appended as nodes or as text, never as markup.
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const hint = (text) => element("p", { className: "hint" }, text);

export function showText(box, text) {
  Object.assign(box, { textContent: text ?? "", hidden: !text });
}
